package web

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"charms/peer/internal/play/playtest"
	"charms/peer/internal/stream"
)

// BenchmarkSmoothness watches each kind of stream for 12 s in each browser. It reports the pictures that
// were shown a second, how long playing stood still, the share of the time with sound, and what is in hand.
func BenchmarkSmoothness(b *testing.B) {
	const long, x264 = " -vf loop=14:50,hue=H=t/5 -af aloop=14:96000 ", playtest.H264 + " "
	encoded := func(options string) func(testing.TB) playtest.Recording {
		return func(tb testing.TB) playtest.Recording { return playtest.EncodeTS(tb, long+options, 188) }
	}
	thinned := func(whole func(testing.TB) playtest.Recording) func(testing.TB) playtest.Recording {
		return func(tb testing.TB) playtest.Recording {
			return whole(tb).Thinned(func(at time.Duration, place int) bool {
				return at > time.Second && (place > 4 || at > 7*time.Second && at < 12*time.Second)
			})
		}
	}
	clip := func(testing.TB) playtest.Recording { return playtest.Clip(time.Minute, 1) }
	faded := func(tb testing.TB) playtest.Recording {
		return encoded(x264 + playtest.AAC)(tb).Without(func(_ stream.Lane, at time.Duration) bool { return at > 9*time.Second && at < 13*time.Second })
	}
	kinds := map[string]func(testing.TB) playtest.Recording{
		"B-frames": clip, "thinned": thinned(clip),
		"thinned open groups": thinned(encoded(x264 + "-x264-params open-gop=1:b-pyramid=none " + playtest.AAC)),
		"thinned and late": func(tb testing.TB) playtest.Recording {
			return thinned(clip)(tb).Delayed(func(p stream.Packet) time.Duration {
				if at := p.At.Sub(playtest.Epoch); p.Lane == 0 && at > 2*time.Second {
					return 500*time.Millisecond + time.Duration(int(at.Seconds())%3)*300*time.Millisecond + at%time.Second
				}
				return 0
			})
		},
		"intra refresh":      encoded(x264 + "-x264-params intra-refresh=1 " + playtest.AAC),
		"MP2":                encoded(x264 + "-c:a mp2 -b:a 64k"),
		"H.265":              encoded("-c:v libx265 -preset ultrafast -x265-params log-level=none:keyint=25 " + playtest.AAC),
		"HLS with a fade":    faded,
		"HLS, groups of 4 s": encoded(x264 + "-g 100 " + playtest.AAC),
	}
	for name, start := range drivers {
		b.Run(name, func(b *testing.B) {
			tab := start(b)
			for kind, record := range kinds {
				path := "/watch/lecture"
				if strings.HasPrefix(kind, "HLS") {
					path = "/streams/lecture/index.m3u8"
				}
				if strings.HasPrefix(kind, "HLS") && name == "Firefox" { // it has no HLS
					continue
				}
				b.Run(kind, func(b *testing.B) {
					for r := record(b); b.Loop(); {
						watch(b, viewer{b, tab}, r, path)
					}
				})
			}
		})
	}
}

func watch(b *testing.B, v viewer, r playtest.Recording, path string) {
	const seconds = 12
	library := playtest.NewLibrary()
	r.Loop(b, library.Publish("lecture", r.Media))
	time.Sleep(1500 * time.Millisecond)
	v.open(serve(b, library) + path)
	v.until(`v.currentTime > 0.5 || $("notice")?.hidden === false`)
	v.run(fmt.Sprintf(`new Promise((done) => {
		const context = new AudioContext(), ear = context.createAnalyser(), wave = new Float32Array(2048), shown = () => {
			const quality = v.getVideoPlaybackQuality();
			return quality.totalVideoFrames - quality.droppedVideoFrames;
		};
		context.createMediaElementSource(v).connect(ear);
		v.muted = false;
		window.seen = {pictures: -shown(), still: 0, loud: 0, turns: 0};
		loads = 0;
		let last = v.currentTime;
		const timer = setInterval(() => {
			ear.getFloatTimeDomainData(wave);
			seen.turns++, seen.loud += Math.max(...wave) > 0.005, seen.still += v.currentTime === last, last = v.currentTime;
		}, 100);
		setTimeout(() => done(seen.pictures += shown(), clearInterval(timer)), %d);
	})`, seconds*1000))
	b.ReportMetric(v.run("seen.pictures")/seconds, "pictures/s")
	b.ReportMetric(v.run("100 * seen.still"), "ms-stalled")
	b.ReportMetric(v.run("100 * seen.loud / seen.turns"), "%-with-sound")
	b.ReportMetric(v.run("v.buffered.length && 1000 * (v.buffered.end(v.buffered.length - 1) - v.currentTime)"), "ms-in-hand")
	b.ReportMetric(v.run("loads"), "restarts")
	if v.run(`Number($("notice")?.hidden === false)`) == 1 {
		b.Log("the page offers VLC")
	}
	v.open("about:blank")
}
