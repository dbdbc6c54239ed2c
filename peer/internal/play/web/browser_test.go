package web

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"charms/internal/testenv/browser"
	"charms/peer/internal/play/playtest"
	"charms/peer/internal/stream"
	"charms/protocol"
)

const (
	video   = `document.querySelector("video")`
	decoded = video + `.getVideoPlaybackQuality().totalVideoFrames`
	heard   = video + `.webkitAudioDecodedByteCount`
)

type tab struct {
	testing.TB
	ctx context.Context
}

// newTab opens a window of its own, so that it stays visible beside others.
func newTab(tb testing.TB, chromium context.Context, url string) tab {
	tb.Helper()
	ctx, cancel := chromedp.NewContext(chromium, chromedp.WithNewWindow(true))
	tb.Cleanup(cancel)
	t := tab{tb, ctx}
	t.do(chromedp.Navigate(url))
	return t
}

func (t tab) do(steps ...chromedp.Action[chromedp.Void]) {
	t.Helper()
	if err := chromedp.Do(t.ctx, steps...); err != nil {
		t.Fatal(err)
	}
}

func evaluate[T any](t tab, script string) T {
	t.Helper()
	value, err := chromedp.Run(t.ctx, chromedp.Evaluate[T](script, chromedp.EvalAwaitPromise))
	if err != nil {
		t.Fatal(err)
	}
	return value
}

func (t tab) until(condition string) {
	t.Helper()
	script := fmt.Sprintf(`new Promise((done) => {
		setInterval(() => (%s) && done(""), 20);
		setTimeout(() => done(document.body.innerText + %s?.error?.message), %d);
	})`, condition, video, playtest.Patience.Milliseconds()/2)
	if page := evaluate[string](t, script); page != "" {
		t.Fatalf("never saw %s on\n%s", condition, page)
	}
}

// advances waits until more pictures are decoded, and the playing position has moved with them.
func (t tab) advances(pictures int) {
	t.Helper()
	now := evaluate[[2]float64](t, fmt.Sprintf("[%s, %s.currentTime]", decoded, video))
	t.until(fmt.Sprintf("%s >= %f && %s.currentTime > %f", decoded, now[0]+float64(pictures), video, now[1]+float64(pictures)/50))
}

func TestInChromium(t *testing.T) {
	chromium, library := browser.Start(t), playtest.NewLibrary()
	site := serve(t, library)
	watch := func(t *testing.T, r playtest.Recording) (tab, *playtest.Stream, func()) {
		name := protocol.StreamName(t.Name())
		s := library.Publish(name, r.Media)
		stop := r.Loop(t, s)
		return newTab(t, chromium, site+newEntry(protocol.Listing{Name: name}).Page), s, stop
	}

	t.Run("pause, loss and restarts", func(t *testing.T) {
		t.Parallel()
		small := playtest.EncodeRTP(t, playtest.H264+" "+playtest.AAC, "")
		page, s, stop := watch(t, playtest.Clip(2*time.Second, 1).Then(300*time.Millisecond, playtest.Clip(2*time.Second, 2)).
			Without(func(_ stream.Lane, at time.Duration) bool { return at/(100*time.Millisecond) == 12 }))
		evaluate[bool](page, `window.errors = 0, `+video+`.addEventListener("error", () => errors++), true`)
		page.advances(65)
		page.until(heard + ` > 0 && errors === 0 && curtain.hidden && health.textContent === "The link is healthy." && ` + video + ".muted")
		page.do(chromedp.Focus("#sound"), chromedp.KeyEvent("\r"))
		page.until("!" + video + `.muted && sound.textContent === "Turn sound off"`)

		stop()
		small.Media.Tracks[1].Formats[0].PayloadType = 97
		s.Describe(small.Media)
		small.Loop(t, s)
		page.until(video + ".videoWidth === 160")
		page.advances(10)
		page.until(`errors === 0 && !` + video + ".muted") // a reload would have lost both
	})

	t.Run("TS with Opus and no IDR picture, then only sound", func(t *testing.T) {
		t.Parallel()
		sound := playtest.EncodeRTP(t, "-vn "+playtest.AAC, "-rtpflags +latm+skip_rtcp")
		noIDR := playtest.EncodeTS(t, playtest.H264+" -x264-params open-gop=1:b-pyramid=none "+playtest.Opus, 1316).
			Without(func(_ stream.Lane, at time.Duration) bool { return at < 800*time.Millisecond })
		page, _, _ := watch(t, noIDR)
		page.until(decoded + " > 10 && " + heard + " > 0")
		sound.Loop(t, library.Publish(protocol.StreamName(t.Name()), sound.Media))
		page.until(`curtain.textContent === "Sound only" && ` + video + ".currentTime > 0.3")
	})

	t.Run("a codec that browsers lack", func(t *testing.T) {
		t.Parallel()
		r := playtest.Clip(time.Second, 1)
		r.Media.Tracks[0].Formats[0].Encoding = "MPV"
		page, _, _ := watch(t, r)
		page.until(`!notice.hidden && notice.innerText.includes("MPEG-2") && notice.querySelector("a").href.endsWith("vlc.m3u")`)
	})

	t.Run("intra refresh plays, or VLC is offered", func(t *testing.T) {
		t.Parallel()
		page, _, _ := watch(t, playtest.EncodeTS(t, playtest.H264+" -x264-params intra-refresh=1 -vf loop=9:50 -an", 1316).From(500*time.Millisecond))
		page.until(decoded + ` > 50 || !notice.hidden && notice.innerText.includes("VLC")`)
	})

	t.Run("repeated decode errors", func(t *testing.T) {
		t.Parallel()
		page, _, _ := watch(t, playtest.Clip(time.Minute, 1))
		page.advances(1)
		// Which streams a decoder rejects varies with the browser's build, so the errors are staged.
		offersVLC := func(code string, times int) string {
			return fmt.Sprintf(`(fail(MediaError.%s, %d), !notice.hidden && notice.innerText.includes("as it is encoded. Try the VLC player"))`, code, times)
		}
		offered := evaluate[[3]bool](page, `function fail(code, times) {
			const video = `+video+`;
			Object.defineProperty(video, "error", {value: {code}, configurable: true});
			while (times--) video.dispatchEvent(new Event("error"));
			delete video.error;
			video.dispatchEvent(new Event("playing")); // redraws the page
		}
		[`+offersVLC("MEDIA_ERR_NETWORK", 4)+","+offersVLC("MEDIA_ERR_DECODE", 3)+","+offersVLC("MEDIA_ERR_DECODE", 1)+"]")
		if offered != [3]bool{false, false, true} {
			t.Errorf("VLC offered after four network errors, three decode errors, and a fourth: %v", offered)
		}
		evaluate[float64](page, video+".currentTime += 0.2") // a skip toward the live edge
		page.until("notice.hidden && curtain.hidden")        // once the picture plays on
	})

	t.Run("another origin", func(t *testing.T) {
		t.Parallel()
		own := playtest.NewLibrary()
		r := playtest.Clip(time.Second, 1)
		r.Loop(t, own.Publish("lecture", r.Media))
		target := serve(t, own)
		other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			fmt.Fprintf(w, `<!doctype html><iframe src="%s/watch/lecture"></iframe><a id="go" href="%[1]s/watch/lecture">watch</a>`, target)
		}))
		defer other.Close()
		page := newTab(t, chromium, strings.Replace(other.URL, "127.0.0.1", "localhost", 1))
		reached := evaluate[[]string](page, fmt.Sprintf(`Promise.all(["live", "status", "stream.ts", "index.m3u8"].flatMap((file) =>
			[{mode: "no-cors"}, {headers: {"Charms-Player": "1"}}].map((how) => fetch("%s/streams/lecture/" + file, how).then(() => file, () => ""))
		)).then((all) => all.filter(Boolean))`, target))
		if len(reached) > 0 || own.Readers() > 0 {
			t.Errorf("it reached %q, and %d readers are open", reached, own.Readers())
		}
		page.do(chromedp.Click("#go"), chromedp.WaitReady("#sound"))
		page.advances(1)
	})
}

// BenchmarkBrowser measures how soon a page that joins between two keyframes
// shows a picture, and how far that then lies behind the source. With
// CHARMS_SCREENSHOTS set to a folder, it leaves pictures of the pages there.
func BenchmarkBrowser(b *testing.B) {
	chromium := browser.Start(b)
	b.Run("RTP", func(b *testing.B) { measure(b, chromium, playtest.Clip(2*time.Minute, 1)) })
	b.Run("TS", func(b *testing.B) {
		measure(b, chromium, playtest.EncodeTS(b, playtest.H264+" -c:a aac -b:a 128k -vf loop=60:50 -af aloop=60:96000", 1316))
	})
}

func measure(b *testing.B, chromium context.Context, r playtest.Recording) {
	library := playtest.NewLibrary()
	site := serve(b, library)
	page := newTab(b, chromium, site)
	start := time.Now()
	r.Loop(b, library.Publish("lecture", r.Media))
	var first, behind float64
	for b.Loop() {
		page.do(chromedp.Navigate(site))
		_ = library.WaitReaders(b.Context(), 0)
		joined := make(chan time.Duration, 1)
		go func() { _ = library.WaitReaders(b.Context(), 1); joined <- time.Since(start) }()
		time.Sleep(1500*time.Millisecond - time.Since(start)%time.Second)
		page.do(chromedp.Navigate(site + "/watch/lecture"))
		shown := `new Promise((done) => ` + video + `.requestVideoFrameCallback((now, frame) =>
			done([now, performance.timeOrigin + frame.expectedDisplayTime, frame.mediaTime * 1000])))`
		first += evaluate[[3]float64](page, shown)[0]
		time.Sleep(8 * time.Second)
		// The period's time starts when its keyframe was sent, less two reordered pictures.
		key, frame := (<-joined).Truncate(time.Second), evaluate[[3]float64](page, shown)
		behind += frame[1] - (float64(start.Add(key).UnixMilli()) + frame[2] - 80)
	}
	b.ReportMetric(first/float64(b.N), "ms-to-picture")
	b.ReportMetric(behind/float64(b.N), "ms-behind")
	if folder := os.Getenv("CHARMS_SCREENSHOTS"); folder != "" {
		screenshots(page, site, folder)
	}
}

func screenshots(page tab, site, folder string) {
	for name, path := range map[string]string{"list": "/", "watch": "/watch/lecture"} {
		for width, scheme := range map[int64]string{1200: "light", 390: "dark"} {
			if _, err := chromedp.Call(page.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
				Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
			}); err != nil {
				page.Fatal(err)
			}
			page.do(chromedp.EmulateViewport(width, 800), chromedp.Navigate(site+path))
			time.Sleep(2 * time.Second)
			picture, err := chromedp.Run(page.ctx, chromedp.CaptureScreenshot())
			if err == nil {
				err = os.WriteFile(filepath.Join(folder, fmt.Sprintf("%s-%d.png", name, width)), picture, 0o600)
			}
			if err != nil {
				page.Fatal(err)
			}
		}
	}
}
