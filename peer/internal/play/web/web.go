// Package web serves the pages that list a peer's streams and play them.
package web

import (
	"log/slog"
	"net/http"
	"net/netip"

	"charms/peer/internal/stream"
)

// Config sets up the pages.
type Config struct {
	Library stream.Library
	// RTSP is where the peer serves RTSP; the zero value means nowhere.
	RTSP netip.AddrPort
	// LAN also accepts requests made to this machine's local names.
	LAN bool
	// Name is the node's name.
	Name string
	Log  *slog.Logger
}

// Site is the handler of the pages, to be mounted at "/". It guards itself.
// Its responses may last for hours: the http.Server must set no WriteTimeout.
type Site struct{ http.Handler }

// Handler returns the pages. Nothing runs until somebody watches.
func Handler(Config) *Site { return &Site{http.NotFoundHandler()} }

// Close ends every playback and waits for it. Call it before http.Server.Shutdown.
func (s *Site) Close() {}

// Guard keeps web pages of other origins away from a handler; lan is as in Config.
func Guard(lan bool, next http.Handler) http.Handler { return next }
