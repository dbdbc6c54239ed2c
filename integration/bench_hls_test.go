package integration

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"charms/integration/internal/netns"
	"charms/internal/testenv"
)

// BenchmarkHLSHost measures a host that serves one viewer H.264 and AAC at 4 Mbit/s by HLS, with a keyframe every 4 s.
func BenchmarkHLSHost(b *testing.B) {
	n, clip := netns.New(b), filepath.Join(b.TempDir(), "clip.ts")
	encode := strings.Fields("-v error -f lavfi -i testsrc2=320x180:25,noise=alls=30:allf=t -f lavfi -i sine -t 8 " +
		"-c:v libx264 -preset ultrafast -g 100 -sc_threshold 0 -b:v 3700k -maxrate 3700k -bufsize 1M -c:a aac -b:a 128k " + clip)
	ffmpeg := testenv.FFmpeg(b, encode...)
	dish, room := n.Site("dish", netns.SiteConfig{Dish: true}), n.Site("room", netns.SiteConfig{})
	dish.Run(ffmpeg, encode...)
	overlay := n.Overlay(netns.SiteConfig{}, "v=0\no=- 0 0 IN IP4 127.0.0.1\ns=-\nc=IN IP4 239.255.7.7\nt=0 0\nm=video 5004 udp mpeg\n")
	overlay.Relayer(dish.Machine)
	n.Sky.Start(ffmpeg, strings.Fields("-v error -re -stream_loop -1 -i "+clip+" -c copy -f mpegts udp://239.255.7.7:5004?pkt_size=1316&localaddr=10.99.0.1")...)
	host := overlay.Host(room.Machine, room.Name, netns.Out, "--http", "127.0.0.1:8580")
	overlay.Parent(room.Name, "main")
	viewer := room.Start(ffmpeg, strings.Fields(fmt.Sprintf("-v error -i http://127.0.0.1:8580/streams/%s/index.m3u8 -c copy -progress - -f null -", netns.Stream))...)
	benchSettle()

	u := measureUse(host)
	if strings.Count(viewer.Output(), "progress=continue") < 3 {
		b.Fatalf("the viewer got nothing:\n%s", viewer.Output())
	}
	b.ReportMetric(0, "ns/op")
	u.report(b)
}
