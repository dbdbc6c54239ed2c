// Package player is the lecture player that runs in a browser, with the style
// and the words of the teachers' pages. A host and the server both embed it.
//
//	a source of the page's ─► feed.js ─► player.js ─► period.js ─► <video>
//	                                         ▲            ▲
//	                                    controls.js    edge.js
//
// A page mounts Files at /player/, shows Words.Player, and hands the script a
// feed, which a peer makes with its package feed.
package player

import (
	"embed"
	"html/template"
	"net/http"
	"strings"
	"sync"
)

//go:embed static words player.html
var files embed.FS

// Files serves the scripts, the style and the icon, as /player/FILE.
func Files() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /player/{file}", func(w http.ResponseWriter, r *http.Request) {
		http.ServeFileFS(w, r, files, "static/"+r.PathValue("file"))
	})
	return mux
}

var markup = sync.OnceValue(func() *template.Template {
	return template.Must(template.ParseFS(files, "player.html"))
})

// Player returns the player's elements, and Script's. A page has one player.
func (w *Words) Player() (template.HTML, error) { return w.render("player") }

// Script returns the element from which a page's scripts take the words.
func (w *Words) Script() (template.HTML, error) { return w.render("words") }

func (w *Words) render(name string) (template.HTML, error) {
	var out strings.Builder
	err := markup().ExecuteTemplate(&out, name, w)
	return template.HTML(out.String()), err // the template has escaped it
}
