package web

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"html/template"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
	"unicode"

	"charms/protocol"
)

// listTimeout keeps the pages quick while the server is away.
const listTimeout = 2 * time.Second

var templates = sync.OnceValue(func() *template.Template {
	return template.Must(template.ParseFS(files, "templates/*.html"))
})

// entry is a stream as the pages show it.
type entry struct {
	Name        protocol.StreamName
	Title, Rate string
	// Page and Files are paths; the latter is where the stream's own resources are.
	Page, Files string
}

func newEntry(l protocol.Listing) entry {
	escaped := url.PathEscape(string(l.Name))
	return entry{
		Name: l.Name, Title: cmp.Or(strings.TrimSpace(l.Title), string(l.Name)), Rate: rateWords(l.Rate),
		Page: "/watch/" + escaped, Files: "/streams/" + escaped,
	}
}

func rateWords(rate protocol.Rate) string {
	switch {
	case rate <= 0:
		return ""
	case rate < 1e6:
		return fmt.Sprintf("%.0f kbit/s", float64(rate)/1e3)
	}
	return fmt.Sprintf("%.1f Mbit/s", float64(rate)/1e6)
}

func (s *Site) entries(ctx context.Context) []entry {
	ctx, cancel := context.WithTimeout(ctx, listTimeout)
	defer cancel()
	var all []entry
	for _, l := range s.config.Library.List(ctx) {
		all = append(all, newEntry(l))
	}
	return all
}

// entry returns the requested stream, which need not be on air yet.
func (s *Site) entry(r *http.Request) entry {
	for _, e := range s.entries(r.Context()) {
		if e.Name == streamName(r) {
			return e
		}
	}
	return newEntry(protocol.Listing{Name: streamName(r)})
}

type page struct {
	Node, Title string
	Streams     []entry
	Stream      entry
	// Origin starts the addresses to copy, and Player is the one for VLC.
	Origin, Player string
}

func (s *Site) render(w http.ResponseWriter, name string, p page) {
	p.Node = s.config.Name
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	if err := templates().ExecuteTemplate(w, name, p); err != nil {
		s.config.Log.Debug("a page was cut short", "page", name, "error", err)
	}
}

func (s *Site) listPage(w http.ResponseWriter, r *http.Request) {
	s.render(w, "list.html", page{Title: "On air", Streams: s.entries(r.Context())})
}

func (s *Site) watchPage(w http.ResponseWriter, r *http.Request) {
	e := s.entry(r)
	s.render(w, "watch.html", page{Title: e.Title, Stream: e, Origin: "http://" + r.Host, Player: s.playerURL(r, e)})
}

func transportURL(r *http.Request, e entry) string {
	return "http://" + r.Host + e.Files + "/stream.ts"
}

// playerURL is RTSP where this visitor can reach it, and TS over HTTP otherwise.
func (s *Site) playerURL(r *http.Request, e entry) string {
	rtsp := s.config.RTSP
	visitor, _ := netip.ParseAddrPort(r.RemoteAddr) // an unknown one is not on this machine
	if !rtsp.IsValid() && rtsp.Port() == 0 || rtsp.Addr().IsLoopback() && !visitor.Addr().IsLoopback() {
		return transportURL(r, e)
	}
	host := rtsp.Addr().Unmap().String()
	if !rtsp.IsValid() || rtsp.Addr().IsUnspecified() {
		host = (&url.URL{Host: r.Host}).Hostname()
	}
	return "rtsp://" + net.JoinHostPort(host, strconv.Itoa(int(rtsp.Port()))) + "/" + url.PathEscape(string(e.Name))
}

func (s *Site) playerList(w http.ResponseWriter, r *http.Request) {
	e := s.entry(r)
	title := strings.Map(func(c rune) rune {
		if unicode.IsSpace(c) || unicode.IsControl(c) {
			return ' '
		}
		return c
	}, e.Title)
	w.Header().Set("Content-Type", "audio/x-mpegurl; charset=utf-8")
	w.Header().Set("Content-Disposition", `attachment; filename="lecture.m3u"`)
	fmt.Fprint(w, "#EXTM3U\n")
	// A player without RTSP goes on to the second entry.
	for _, address := range slices.Compact([]string{s.playerURL(r, e), transportURL(r, e)}) {
		fmt.Fprintf(w, "#EXTINF:-1,%s\n%s\n", title, address)
	}
}

func (s *Site) status(w http.ResponseWriter, r *http.Request) {
	status := s.config.Library.Status(streamName(r))
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(struct { // it fails only when the page has gone
		Health   protocol.Health `json:"health"`
		Words    string          `json:"words"`
		Main     string          `json:"main"`
		Backup   string          `json:"backup"`
		Rate     protocol.Rate   `json:"rate_bps"`
		RTT      int64           `json:"rtt_ms"`
		Repaired int64           `json:"repaired"`
		Lost     int64           `json:"lost"`
	}{status.Health, status.Words, status.Main, status.Backup, status.Rate, status.RTT.Milliseconds(), status.Repaired, status.Lost})
}
