package viewers

import (
	"embed"
	"html/template"
	"net/http"

	"charms/internal/control"
	"charms/internal/player"
	"charms/server/internal/admin"
)

//go:embed static page.html
var files embed.FS

// Mount adds the routes. The page holds nothing secret: all that a link grants comes by signalling.
func (s *Service) Mount(mux *http.ServeMux) {
	markup := template.Must(template.ParseFS(files, "page.html"))
	handle := func(path string, serve http.HandlerFunc) {
		mux.HandleFunc("GET "+path, func(w http.ResponseWriter, r *http.Request) {
			header := w.Header()
			// Older Safari does not count a WebSocket as 'self'.
			header.Set("Content-Security-Policy", "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "+
				"connect-src 'self' wss://"+r.Host+"; media-src 'self' blob:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'")
			header.Set("X-Content-Type-Options", "nosniff")
			header.Set("Referrer-Policy", "no-referrer")
			header.Set("Cache-Control", "no-store")
			serve(w, r)
		})
	}
	handle(admin.ViewerPath, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/html; charset=utf-8")
		_ = markup.Execute(w, player.WordsFor(r.Header.Get("Accept-Language"))) // it fails only when the browser has gone
	})
	handle(admin.ViewerPath+"/static/{file}", func(w http.ResponseWriter, r *http.Request) {
		http.ServeFileFS(w, r, files, "static/"+r.PathValue("file"))
	})
	handle("/player/", player.Files().ServeHTTP)
	handle(admin.ViewerPath+"/signal", s.seated(s.serveSignalling))
	handle(admin.ViewerPath+"/media", s.seated(s.serveMedia))
	handle(admin.ViewerPath+"/hls/{ticket}/{file...}", s.seated(s.serveHLS))
	handle(control.FeedPath, s.serveFeed)
}
