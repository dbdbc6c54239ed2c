// Package web serves the pages that list a peer's streams and play them, and
// the streams themselves over HTTP:
//
//	/                          what is on air, the timetable and the recordings
//	/watch/NAME                the player
//	/screen, /screen.json      a projector's page, and what it is to show
//	/replay/ID                 the player for a recording
//	/replay/ID/status          the recording, as JSON
//	/replay/ID/feed            its feed for the player's script, by WebSocket
//	/streams/NAME/live         a stream's feed
//	/streams/NAME/status       the link's health, as JSON
//	/streams/NAME/index.m3u8   HLS
//	/streams/NAME/stream.ts    MPEG-TS
//	/streams/NAME/vlc.m3u      a playlist for a player program
package web

import (
	"cmp"
	"context"
	"embed"
	"log/slog"
	"net/http"
	"net/netip"
	"sync"

	"charms/internal/player"
	"charms/peer/internal/play/hls"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// maxViewers is several full classrooms.
const maxViewers = 256

//go:embed static templates
var files embed.FS

// Config sets up the pages.
type Config struct {
	Library stream.Library
	// Archive, Downloads and Timetable may be nil. Downloads serves /recordings.json and /recordings/.
	Archive   stream.Archive
	Downloads http.Handler
	Timetable stream.Timetable
	// RTSP is where the peer serves RTSP; the zero value means nowhere.
	RTSP netip.AddrPort
	// LAN also accepts requests made to this machine's local names.
	LAN bool
	// Name is the node's name.
	Name string
	Log  *slog.Logger
}

// Site is the handler of the pages, to be mounted at "/". It guards itself.
type Site struct {
	http.Handler
	config Config
	hls    *hls.Service

	mu      sync.Mutex
	viewers map[*http.Request]context.CancelFunc // nil once closed
	serving sync.WaitGroup
}

// Handler returns the pages. Nothing runs until somebody watches.
func Handler(config Config) *Site {
	config.Log = cmp.Or(config.Log, slog.Default())
	s := &Site{config: config, hls: hls.New(config.Library), viewers: map[*http.Request]context.CancelFunc{}}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /{$}", s.listPage)
	mux.HandleFunc("GET /watch/{name}", s.watchPage)
	mux.HandleFunc("GET /screen", s.screenPage)
	mux.HandleFunc("GET /screen.json", s.screenState)
	mux.HandleFunc("GET /replay/{id}", s.withRecording(s.replayPage))
	mux.HandleFunc("GET /replay/{id}/status", s.withRecording(s.replayStatus))
	mux.HandleFunc("GET /replay/{id}/feed", s.viewer(s.withRecording(s.replayFeed)))
	if config.Downloads != nil {
		mux.Handle("/recordings.json", config.Downloads)
		mux.Handle("/recordings/", s.viewer(config.Downloads.ServeHTTP))
	}
	mux.Handle("GET /player/", player.Files())
	mux.Handle("GET /static/{file}", http.FileServerFS(files))
	mux.HandleFunc("GET /streams/{name}/status", s.status)
	mux.HandleFunc("GET /streams/{name}/vlc.m3u", s.playerList)
	mux.HandleFunc("GET /streams/{name}/live", s.viewer(s.live))
	mux.HandleFunc("GET /streams/{name}/stream.ts", s.viewer(s.transportStream))
	mux.HandleFunc("GET /streams/{name}/index.m3u8", s.viewer(s.hlsPlaylist))
	mux.HandleFunc("GET /streams/{name}/hls/{file}", s.viewer(s.hlsFile))
	s.Handler = Guard(config.LAN, mux)
	return s
}

// Close ends every playback and waits for it. Call it before http.Server.Shutdown.
func (s *Site) Close() {
	s.mu.Lock()
	for _, cancel := range s.viewers {
		cancel()
	}
	s.viewers = nil
	s.mu.Unlock()
	s.serving.Wait()
	s.hls.Close()
}

// viewer counts a request that may last, and ends it when the site closes.
func (s *Site) viewer(serve http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithCancel(r.Context())
		defer cancel()
		if !s.admit(r, cancel) {
			w.Header().Set("Retry-After", "5")
			http.Error(w, "This host is serving as many viewers as it can. Try again shortly.", http.StatusServiceUnavailable)
			return
		}
		defer s.dismiss(r)
		serve(w, r.WithContext(ctx))
	}
}

func (s *Site) admit(r *http.Request, cancel context.CancelFunc) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.viewers == nil || len(s.viewers) >= maxViewers {
		return false
	}
	s.viewers[r] = cancel
	s.serving.Add(1)
	return true
}

func (s *Site) dismiss(r *http.Request) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.viewers, r)
	s.serving.Done()
}

func streamName(r *http.Request) protocol.StreamName { return protocol.StreamName(r.PathValue("name")) }
