package web

import (
	"bufio"
	"context"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"charms/peer/internal/play/playtest"
	"charms/protocol"
)

func newSite(library *playtest.Library, lan bool, rtsp netip.AddrPort) *Site {
	return Handler(Config{Library: library, LAN: lan, RTSP: rtsp, Name: "Room 12", Log: slog.New(slog.DiscardHandler)})
}

// serve returns the URL of a site that ends with the test, leaving no reader open.
func serve(tb testing.TB, library *playtest.Library) string {
	return serveWith(tb, library, Config{})
}

func serveWith(tb testing.TB, library *playtest.Library, config Config) string {
	config.Library, config.RTSP, config.Name, config.Log = library, netip.MustParseAddrPort("127.0.0.1:8554"), "Room 12", slog.New(slog.DiscardHandler)
	site := Handler(config)
	server := httptest.NewServer(site)
	tb.Cleanup(func() {
		site.Close()
		if library.Readers() != 0 {
			tb.Errorf("%d readers are open after Close", library.Readers())
		}
		server.Close()
	})
	return server.URL
}

// get makes a request without a network. Headers come as names and values.
func get(ctx context.Context, site http.Handler, url string, headers ...string) *httptest.ResponseRecorder {
	r, w := httptest.NewRequestWithContext(ctx, http.MethodGet, url, nil), httptest.NewRecorder()
	for i := 0; i < len(headers); i += 2 {
		r.Header.Set(headers[i], headers[i+1])
	}
	site.ServeHTTP(w, r)
	return w
}

func TestGuard(t *testing.T) {
	const local, lan, other = "http://127.0.0.1:8080", "http://192.168.1.5:8080", "http://other.example"
	const ok, forbidden, misdirected = http.StatusOK, http.StatusForbidden, http.StatusMisdirectedRequest
	for _, c := range []struct {
		lan     bool
		url     string
		headers []string
		want    int
	}{
		{false, local + "/metrics", nil, ok},
		{false, "http://localhost/", nil, ok},
		{false, "http://[::1]:8080/", nil, ok},
		{false, "http://room12.local/", nil, misdirected},
		{true, "http://Room12.local./", nil, ok},
		{true, "http://room12:8080/", nil, ok},
		{true, other + "/", []string{"Sec-Fetch-Site", "same-origin"}, misdirected},
		{true, "http://127.0.0.1.other.example/", nil, misdirected},
		{true, "http://localhost.other.example/", nil, misdirected},
		{false, local + "/streams/a/live", []string{"Sec-Fetch-Site", "same-origin"}, ok},
		{false, local + "/streams/a/live", []string{"Sec-Fetch-Site", "same-site"}, forbidden},
		{false, local + "/watch/a", []string{"Sec-Fetch-Site", "cross-site", "Sec-Fetch-Dest", "document"}, ok},
		{false, local + "/watch/a", []string{"Sec-Fetch-Site", "cross-site", "Sec-Fetch-Dest", "iframe"}, forbidden},
		{false, local + "/streams/a/stream.ts", []string{"Sec-Fetch-Site", "cross-site", "Sec-Fetch-Dest", "document"}, forbidden},
		{true, lan + "/watch/a", []string{"Referer", other}, ok},
		{true, lan + "/", []string{"Origin", other}, forbidden},
		{true, lan + "/streams/a/status", []string{"Origin", "null"}, forbidden},
		{true, lan + "/streams/a/stream.ts", []string{"Referer", "http://192.168.1.5:9090/"}, forbidden},
		{true, lan + "/streams/a/stream.ts", []string{"Referer", lan + "/watch/a"}, ok},
	} {
		w := get(t.Context(), Guard(c.lan, http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})), c.url, c.headers...)
		if w.Code != c.want || !strings.Contains(w.Header().Get("Content-Security-Policy"), "frame-ancestors 'none'") {
			t.Errorf("%s %q: got %d, want %d; headers %v", c.url, c.headers, w.Code, c.want, w.Header())
		}
	}
}

func TestNamesStayText(t *testing.T) {
	const name, title = `"><script>a/b?#`, "<script>\r\nfile:///lecture\u2028"
	library := playtest.NewLibrary()
	library.Publish(name, protocol.Media{Title: title})
	site := newSite(library, true, netip.MustParseAddrPort("0.0.0.0:8554"))
	for _, path := range []string{"/", "/watch/" + url.PathEscape(name)} {
		page := get(t.Context(), site, "http://192.168.1.5"+path).Body.String()
		if strings.Contains(page, "<script>") || !strings.Contains(page, "&lt;script&gt;") {
			t.Errorf("%s is\n%s", path, page)
		}
	}
	got := get(t.Context(), site, "http://192.168.1.5/streams/"+url.PathEscape(name)+"/vlc.m3u").Body.String()
	if want := "#EXTM3U\n#EXTINF:-1,<script>  file:///lecture\nrtsp://192.168.1.5:8554/" + url.PathEscape(name) + "\n#"; !strings.HasPrefix(got, want) || strings.Count(got, "\n") != 5 {
		t.Errorf("got %q, want %q", got, want)
	}
	if library.Readers() != 0 {
		t.Error("a page alone subscribed")
	}
}

func TestPlaylistFallsBackToHTTPWhereRTSPIsOutOfReach(t *testing.T) {
	for _, rtsp := range []netip.AddrPort{{}, netip.MustParseAddrPort("127.0.0.1:8554")} {
		got := get(t.Context(), newSite(playtest.NewLibrary(), true, rtsp), "http://192.168.1.5/streams/a/vlc.m3u").Body.String()
		if !strings.HasSuffix(got, "\nhttp://192.168.1.5/streams/a/stream.ts\n") {
			t.Errorf("with RTSP at %v: %q", rtsp, got)
		}
	}
}

func TestRefusals(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		library, media := playtest.NewLibrary(), playtest.Clip(0, 1).Media
		media.Tracks[0].Formats[0].Encoding = "VP8"
		library.Publish("vp8", media)
		site := newSite(library, false, netip.AddrPort{})
		defer site.Close()
		for path, want := range map[string]int{
			"absent/stream.ts": http.StatusNotFound, "absent/index.m3u8": http.StatusNotFound, "vp8/hls/1.m4s": http.StatusNotFound,
			"vp8/stream.ts": http.StatusNotAcceptable, "vp8/index.m3u8": http.StatusNotAcceptable, "vp8/live": http.StatusForbidden,
		} {
			if w := get(t.Context(), site, "http://localhost/streams/"+path); w.Code != want {
				t.Errorf("%s: got %d %s, want %d", path, w.Code, w.Body, want)
			}
		}
		for range maxViewers {
			go get(t.Context(), site, "http://localhost/streams/absent/live", playerHeader, "1")
		}
		synctest.Wait()
		if w := get(t.Context(), site, "http://localhost/streams/absent/live", playerHeader, "1"); w.Code != http.StatusServiceUnavailable {
			t.Errorf("one viewer too many got %d", w.Code)
		}
	})
}

func TestTransportStreamOutlastsAnEndUntilItCannotBeRepacked(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, library := playtest.Clip(time.Second, 1), playtest.NewLibrary()
		site := newSite(library, false, netip.AddrPort{})
		defer site.Close()
		sent := func(runs int) int {
			go func() {
				for range runs {
					library.Publish("lecture", r.Media).Write(r.Packets...)
					time.Sleep(time.Second)
				}
				library.Publish("lecture", protocol.Media{})
			}()
			synctest.Wait()
			return get(t.Context(), site, "http://localhost/streams/lecture/stream.ts").Body.Len()
		}
		if one, three := sent(1), sent(3); one == 0 || three != 3*one || library.Readers() != 0 {
			t.Errorf("one run gave %d bytes and three gave %d; %d readers are open", one, three, library.Readers())
		}
	})
}

func TestCloseEndsAViewerThatHasStoppedReading(t *testing.T) {
	library := playtest.NewLibrary()
	r := playtest.Clip(10*time.Minute, 1) // more than the sockets hold
	s := library.Publish("lecture", r.Media)
	var response *http.Response
	t.Cleanup(func() { response.Body.Close() }) // after the site has closed
	response, err := http.Get(serve(t, library) + "/streams/lecture/stream.ts")
	if err != nil {
		t.Fatal(err)
	}
	s.Write(r.Packets...)
	if _, err := io.CopyN(io.Discard, response.Body, 188); err != nil {
		t.Fatal(err)
	}
}

func TestFFmpegPlaysOverHTTP(t *testing.T) {
	for _, file := range []string{"stream.ts", "index.m3u8"} {
		t.Run(file, func(t *testing.T) {
			t.Parallel()
			r, library := playtest.EncodeRTP(t, playtest.H264+" "+playtest.AAC, ""), playtest.NewLibrary()
			r.Loop(t, library.Publish("lecture", r.Media))
			playtest.Decode(t, "-analyzeduration", "500000", "-i", serve(t, library)+"/streams/lecture/"+file, "-frames:v", "65").WithoutStills().Want(t, r.File, 55, 55)
		})
	}
}

// FuzzRequests checks that no request leaves a stream held, and that none from another origin gets one.
func FuzzRequests(f *testing.F) {
	for _, path := range []string{"/", "/watch/a%2Fb", "/static/watch.js", "/streams/a/vlc.m3u", "/streams/a/live", "/streams/a/stream.ts", "/streams/a/hls/init0.mp4"} {
		f.Add("GET " + path + " HTTP/1.1\r\nHost: [::1]:80\r\nCharms-Player: 1\r\nRange: bytes=1-2\r\nReferer: http://[::1]:80/\r\n\r\n")
	}
	f.Add("HEAD /streams/a/index.m3u8 HTTP/1.1\r\nHost: room.local\r\nOrigin: null\r\nSec-Fetch-Site: cross-site\r\n\r\n")
	clip := playtest.Clip(100*time.Millisecond, 1)
	f.Fuzz(func(t *testing.T, text string) {
		r, err := http.ReadRequest(bufio.NewReader(strings.NewReader(text)))
		if err != nil {
			return
		}
		synctest.Test(t, func(t *testing.T) {
			library, w := playtest.NewLibrary(), httptest.NewRecorder()
			library.Publish("a", clip.Media).Write(clip.Packets...)
			site := newSite(library, true, netip.MustParseAddrPort("0.0.0.0:8554"))
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			site.ServeHTTP(w, r.WithContext(ctx))
			site.Close()
			foreign := r.Header.Get("Sec-Fetch-Site") == "cross-site" && strings.HasPrefix(r.URL.Path, "/streams/")
			if library.Readers() != 0 || foreign && w.Code < http.StatusBadRequest {
				t.Errorf("got %d, and %d readers are open", w.Code, library.Readers())
			}
		})
	})
}
