package web

import (
	"cmp"
	"context"
	"fmt"
	"html/template"
	"maps"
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

	"charms/internal/nearest"
	"charms/internal/player"
	rules "charms/internal/recording"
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
		Name: l.Name, Title: cmp.Or(rules.Title(l.Title), string(l.Name)), Rate: rateWords(l.Rate),
		Page: "/watch/" + escaped, Files: "/streams/" + escaped,
	}
}

func rateWords(rate protocol.Rate) string {
	if rate <= 0 {
		return ""
	}
	return rate.String()
}

func (s *Site) listings(ctx context.Context) []protocol.Listing {
	ctx, cancel := context.WithTimeout(ctx, listTimeout)
	defer cancel()
	return s.config.Library.List(ctx)
}

// entries lists what is on air, under the titles of the lectures that are running.
func (s *Site) entries(ctx context.Context) []entry {
	var all []entry
	t := s.timetable()
	for _, l := range s.listings(ctx) {
		if _, current, _ := t.of(l.Name).around(); current != nil {
			l.Title = cmp.Or(current.Title, l.Title)
		}
		all = append(all, newEntry(l))
	}
	return all
}

// hasStream reports whether a stream is on air. One that is not may still be recorded, as by a dish after an event's end.
func hasStream(onAir []entry, name protocol.StreamName) bool {
	return slices.ContainsFunc(onAir, func(e entry) bool { return e.Name == name })
}

// entryAmong returns the requested stream, which need not be on air yet.
func (s *Site) entryAmong(onAir []entry, name protocol.StreamName) entry {
	if i := slices.IndexFunc(onAir, func(e entry) bool { return e.Name == name }); i >= 0 {
		return onAir[i]
	}
	l := protocol.Listing{Name: name}
	if e := s.timetable().of(name).nearest(); e != nil {
		l.Title = e.Title
	}
	return newEntry(l)
}

// meant returns the stream whose name is nearly the one given, or nil if there is none or the name is known.
func (s *Site) meant(onAir []entry, name protocol.StreamName) *entry {
	known := map[string]protocol.StreamName{}
	exact := false
	note := func(other protocol.StreamName) {
		known[strings.ToLower(string(other))], exact = other, exact || other == name
	}
	for _, r := range s.recordings() {
		note(r.Stream)
	}
	for _, e := range s.timetable().events {
		note(e.Stream)
	}
	for _, e := range onAir {
		note(e.Name)
	}
	best, edits := nearest.Word(strings.ToLower(string(name)), slices.Sorted(maps.Keys(known)))
	if exact || edits > max(1, len(name)/3) {
		return nil
	}
	return new(newEntry(protocol.Listing{Name: known[best]}))
}

type page struct {
	Words       *player.Words
	Node, Title string
	status      int

	// The list's.
	Streams    []entry
	Lectures   []*lecture
	Later      []*lecture
	Recordings []*recording

	// A player's. Origin starts the addresses to copy, and Player is the one for VLC.
	Stream         entry
	Meant          *entry
	Recording      *recording
	Origin, Player string
}

// Listing returns the page with other lectures, for the template that lists them.
func (p page) Listing(lectures []*lecture) page {
	p.Lectures = lectures
	return p
}

func wordsFor(r *http.Request) *player.Words { return player.WordsFor(r.Header.Get("Accept-Language")) }

func (s *Site) page(r *http.Request) page {
	return page{Words: wordsFor(r), Node: s.config.Name, status: http.StatusOK}
}

func (s *Site) render(w http.ResponseWriter, name string, p page) {
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.WriteHeader(p.status)
	if err := templates().ExecuteTemplate(w, name, p); err != nil {
		s.config.Log.Debug("a page was cut short", "page", name, "error", err)
	}
}

func (s *Site) listPage(w http.ResponseWriter, r *http.Request) {
	p := s.page(r)
	p.Title, p.Streams, p.Lectures = p.Words.Say("list.onAir"), s.entries(r.Context()), s.timetable().lectures()
	if len(p.Lectures) > unfolded {
		p.Lectures, p.Later = p.Lectures[:unfolded], p.Lectures[unfolded:]
	}
	for _, each := range s.recordings() {
		each.Live = each.Live && hasStream(p.Streams, each.Stream)
		p.Recordings = append(p.Recordings, newRecording(each))
	}
	s.render(w, "list.html", p)
}

func (s *Site) watchPage(w http.ResponseWriter, r *http.Request) {
	p, onAir := s.page(r), s.entries(r.Context())
	p.Stream, p.Meant = s.entryAmong(onAir, streamName(r)), s.meant(onAir, streamName(r))
	p.Title, p.Origin, p.Player = p.Stream.Title, "http://"+r.Host, s.playerURL(r, p.Stream)
	s.render(w, "watch.html", p)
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
	e := s.entryAmong(s.entries(r.Context()), streamName(r))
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
