package ingest

import (
	"bytes"
	"crypto/md5"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/icholy/digest"

	"charms/peer/internal/mpeg"
	"charms/peer/internal/mpeg/mpegtest"
	"charms/peer/internal/stream"
)

// serve runs a web server on port 80.
func (s site) serve(handler http.HandlerFunc) {
	listener, err := s.machine.ListenTCP(netip.MustParseAddrPort("127.0.0.1:80"))
	if err != nil {
		s.t.Fatal(err)
	}
	server := &http.Server{Handler: handler}
	go func() { _ = server.Serve(listener) }()
	s.t.Cleanup(func() {
		_ = server.Close()
		time.Sleep(time.Minute) // for the handlers to end
	})
}

// trickle sends a stream at its pace, in pieces of any size.
func trickle(w http.ResponseWriter, ts []byte) {
	for random := rand.New(rand.NewPCG(1, 2)); len(ts) > 0; {
		n := min(1+random.IntN(1<<random.IntN(14)), len(ts))
		_, _ = w.Write(ts[:n])
		w.(http.Flusher).Flush()
		time.Sleep(time.Duration(n) * mpegtest.PacketTime / mpeg.PacketSize)
		ts = ts[n:]
	}
}

func holds(ts []byte) func(recording) bool {
	return func(s recording) bool { return bytes.Contains(s.data(), mpegtest.WithoutNulls(ts)) }
}

func (r *recorder) wantNoSecret() {
	r.t.Helper()
	if log := r.logged(); strings.Contains(log, "hunter") {
		r.t.Errorf("a secret is in the log:\n%s", log)
	}
}

func TestHTTPOutlastsItsServer(t *testing.T) {
	simulate(t, "absent, busy, ending and stalling", func(t *testing.T, s site) {
		parts := slices.Collect(slices.Chunk(mpegtest.Lecture(1, 1500), 500*mpeg.PacketSize))
		s.start(Config{Location: "http://127.0.0.1/hunter2?auth=hunter2", Stream: "hall"})
		s.awaitLog("no stream from http://127.0.0.1: the server cannot be reached")
		var asked atomic.Int32
		s.serve(func(w http.ResponseWriter, r *http.Request) {
			switch asked.Add(1) {
			case 1:
				w.WriteHeader(http.StatusServiceUnavailable)
			case 2: // it begins and ends inside a packet
				trickle(w, slices.Concat(parts[2][100:mpeg.PacketSize], parts[0], parts[1][:50]))
			case 3:
				trickle(w, parts[1])
				<-r.Context().Done()
			default:
				trickle(w, mpegtest.Rewrite(parts[2], func(p mpeg.Packet) []byte { return append(make([]byte, 4), p...) }))
				<-r.Context().Done()
			}
		})
		got := s.await("hall", holds(slices.Concat(parts...)))
		if sure := got.count(func(p stream.Heard) bool { return p.Gap && !p.Faint }); sure != 2 || got.keys() == 0 || !got.media.Tracks[0].Bare {
			t.Errorf("%d gaps, %d keys, %+v", sure, got.keys(), got.media)
		}
		for _, want := range []string{"503 Service Unavailable", "has ended the stream", "sends nothing"} {
			s.awaitLog(want)
		}
		s.wantNoSecret()
	})
}

func TestHTTPLogsIn(t *testing.T) {
	sum := func(parts ...string) string { return fmt.Sprintf("%x", md5.Sum([]byte(strings.Join(parts, ":")))) }
	for challenge, admits := range map[string]func(*http.Request) bool{
		`Basic realm="tv"`: func(r *http.Request) bool {
			user, password, _ := r.BasicAuth()
			return user == "me" && password == "hunter2#"
		},
		`Digest realm="tv", qop="auth", nonce="n", opaque="o"`: func(r *http.Request) bool {
			if _, _, plain := r.BasicAuth(); plain {
				t.Error("the password went in plain text to a server that takes a digest")
			}
			c, err := digest.ParseCredentials(r.Header.Get("Authorization"))
			return err == nil && c.Response == sum(sum("me", "tv", "hunter2#"), "n", "00000001", c.Cnonce, "auth", sum("GET", r.RequestURI))
		},
	} {
		simulate(t, challenge[:5], func(t *testing.T, s site) {
			ts := mpegtest.Lecture(1, 200)
			s.serve(func(w http.ResponseWriter, r *http.Request) {
				switch {
				case r.URL.Path == "/play":
					http.Redirect(w, r, "/stream?profile=pass", http.StatusFound)
				case admits(r):
					trickle(w, ts)
				default:
					w.Header().Set("WWW-Authenticate", challenge)
					w.WriteHeader(http.StatusUnauthorized)
				}
			})
			s.start(Config{Location: "http://me:hunter2%23@127.0.0.1/play", Stream: "hall"})
			s.start(Config{Location: "http://me:hunter3@127.0.0.1/play", Stream: "other"})
			s.await("hall", holds(ts))
			s.awaitLog("refuses the user name")
			s.wantNoSecret()
		})
	}
}

func TestHTTPNamesWhatIsNoStream(t *testing.T) {
	text := func(body string) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, body) }
	}
	for want, handler := range map[string]http.HandlerFunc{
		"a playlist":        text("\ufeff#EXTM3U\n#EXT-X-VERSION:3\n"),
		"an SDP file":       text("v=0\r\n" + twoTracks),
		"a web page":        text("\n<!DOCTYPE html>"),
		"not MPEG-TS":       text(strings.Repeat("\x1a\x45\xdf\xa3", maxHead)),
		"no stream at that": http.NotFound,
		"redirects again":   func(w http.ResponseWriter, r *http.Request) { http.Redirect(w, r, "/hunter2", http.StatusFound) },
		"sends nothing":     func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() },
		"a file": func(w http.ResponseWriter, r *http.Request) {
			http.ServeContent(w, r, "a.ts", time.Now(), bytes.NewReader(mpegtest.Lecture(1, 400)))
		},
	} {
		simulate(t, want, func(t *testing.T, s site) {
			s.serve(handler)
			s.start(Config{Location: "http://127.0.0.1/hunter2"})
			time.Sleep(tuneLimit + time.Second)
			if log := s.logged(); strings.Count(log, want) != 1 || strings.Contains(log, "receiving") {
				t.Errorf("the log is:\n%s", log)
			}
			s.wantNoSecret()
		})
	}
}
