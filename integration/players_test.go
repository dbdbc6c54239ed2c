package integration

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"charms/internal/clip"
	"charms/internal/netio"
	"charms/internal/testenv"
	"charms/internal/testenv/browser"
	"charms/peer"
	"charms/protocol"
	"charms/server"
)

// playersPatience only ends a test that hangs.
const playersPatience = 2 * time.Minute

// classroom is a server, two relayers that hear the clip, and a host without a
// stream of its own, all on loopback.
type classroom struct {
	*testing.T
	running    sync.WaitGroup
	server     server.Info
	dishes     map[string]*cable
	rtsp, page netip.AddrPort
}

// cable is a network whose datagrams can be stopped without warning.
type cable struct {
	netio.Network
	cut atomic.Bool
}

type cableSocket struct {
	netio.PacketConn
	*cable
}

func (c *cable) ListenUDP(local netip.AddrPort, options netio.Options) (netio.PacketConn, error) {
	conn, err := c.Network.ListenUDP(local, options)
	return cableSocket{conn, c}, err
}

func (s cableSocket) WriteBatch(batch []netio.Datagram) error {
	if s.cut.Load() {
		return nil
	}
	return s.PacketConn.WriteBatch(batch)
}

func newClassroom(t *testing.T) *classroom {
	c, dir := &classroom{T: t, dishes: map[string]*cable{}}, t.TempDir()
	t.Cleanup(c.running.Wait)
	ready := make(chan server.Info, 1)
	c.run(func(ctx context.Context) error {
		defer close(ready)
		return server.Run(ctx, server.Config{
			Data: filepath.Join(dir, "server"), Bind: netip.MustParseAddr("127.0.0.1"), AnyPorts: true, NoLastResort: true,
			Ready: func(info server.Info) { ready <- info }, Log: slog.New(slog.DiscardHandler),
		})
	})
	if c.server = <-ready; c.server.Invite == nil {
		t.FailNow()
	}
	var inputs []netip.AddrPort
	for _, name := range []string{"north", "south"} {
		input, sdp := c.freePorts(4), filepath.Join(dir, name+".sdp")
		if err := os.WriteFile(sdp, []byte(clip.SDP(input)), 0o600); err != nil {
			t.Fatal(err)
		}
		inputs, c.dishes[name] = append(inputs, input), &cable{Network: netio.System()}
		c.startPeer(dir, peer.Config{
			Role: protocol.RoleRelayer, Name: name, Sources: []peer.Source{{Location: sdp, Stream: "lecture"}},
			RTSP: peer.Listen{Off: true}, HTTP: peer.Listen{Off: true}, Network: c.dishes[name],
		})
	}
	c.run(func(ctx context.Context) error { return broadcastClip(ctx, inputs) })
	c.rtsp = c.freePorts(2)
	c.page = netip.AddrPortFrom(c.rtsp.Addr(), c.rtsp.Port()+1)
	c.startPeer(dir, peer.Config{
		Role: protocol.RoleHost, Name: "room", NoRelay: true, Latency: 5 * time.Second, // for a loaded machine
		RTSP: peer.Listen{Addr: c.rtsp}, HTTP: peer.Listen{Addr: c.page},
	})
	c.until("the lecture is listed", func() bool {
		response, err := http.Get("http://" + c.page.String())
		if err != nil {
			return false
		}
		defer response.Body.Close()
		page, _ := bufio.NewReader(response.Body).ReadString(0)
		return strings.Contains(page, "/watch/lecture")
	})
	return c
}

func broadcastClip(ctx context.Context, to []netip.AddrPort) error {
	conn, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return err
	}
	defer conn.Close()
	return clip.Send(ctx, func(offset int, data []byte) error {
		for _, dish := range to {
			_, _ = conn.WriteToUDPAddrPort(data, netip.AddrPortFrom(dish.Addr(), dish.Port()+uint16(offset))) // it may not listen yet
		}
		return nil
	})
}

func (c *classroom) run(part func(context.Context) error) {
	c.running.Go(func() {
		if err := part(c.Context()); c.Context().Err() == nil {
			c.Errorf("a part ended early: %v", err)
		}
	})
}

func (c *classroom) startPeer(dir string, config peer.Config) {
	invite, err := c.server.Invite(config.Role)
	if err != nil {
		c.Fatal(err)
	}
	config.Join, config.StateDir, config.Uplink, config.MaxProbeRate = invite, filepath.Join(dir, config.Name), 20e6, 5e6
	config.Log = slog.New(slog.NewTextHandler(c.Output(), nil)).With("node", config.Name)
	c.run(func(ctx context.Context) error { return peer.Run(ctx, config) })
}

// freePorts returns the first of a run of ports on loopback, for UDP and TCP alike.
func (c *classroom) freePorts(n int) netip.AddrPort {
	for range 100 {
		first, free := netip.MustParseAddrPort("127.0.0.1:0"), 0
		for ; free < n; free++ {
			udp, err := net.ListenPacket("udp4", fmt.Sprintf("127.0.0.1:%d", int(first.Port())+free))
			if err != nil {
				break
			}
			tcp, err := net.Listen("tcp4", udp.LocalAddr().String())
			if udp.Close(); err != nil {
				break
			}
			if tcp.Close(); free == 0 {
				first = netip.MustParseAddrPort(udp.LocalAddr().String())
			}
		}
		if free == n {
			return first
		}
	}
	c.Fatal("found no free ports")
	return netip.AddrPort{}
}

func (c *classroom) until(what string, done func() bool) {
	c.Helper()
	tick, timeout := time.Tick(50*time.Millisecond), time.After(playersPatience)
	for !done() {
		select {
		case <-tick:
		case <-timeout:
			c.Fatalf("waited in vain until %s", what)
		}
		if c.Failed() {
			c.FailNow()
		}
	}
}

func (c *classroom) links() (status struct{ Main, Backup string }) {
	response, err := http.Get("http://" + c.page.String() + "/streams/lecture/status")
	if err == nil {
		defer response.Body.Close()
		err = json.NewDecoder(response.Body).Decode(&status)
	}
	if err != nil {
		c.Fatal(err)
	}
	return status
}

// player runs a program until the context ends, and collects the last word of
// each line that has a mark. The result returns the words so far.
func (c *classroom) player(ctx context.Context, mark string, command ...string) func() []string {
	cmd := exec.CommandContext(ctx, testenv.Program(c, command[0]), command[1:]...)
	cmd.Stderr = c.Output()
	out, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		c.Fatal(err)
	}
	var mu sync.Mutex
	var words []string
	c.running.Go(func() {
		for lines := bufio.NewScanner(out); lines.Scan(); {
			if line := lines.Text(); strings.Contains(line, mark) && line[0] != '#' {
				mu.Lock()
				words = append(words, line[strings.LastIndex(line, " ")+1:])
				mu.Unlock()
			}
		}
		if err := cmd.Wait(); ctx.Err() == nil {
			c.Errorf("%s ended: %v", command[0], err)
		}
	})
	return func() []string {
		mu.Lock()
		defer mu.Unlock()
		return slices.Clone(words)
	}
}

func TestPlayersKeepDecodingAcrossAFailover(t *testing.T) {
	t.Parallel()
	const digests = " -an -vsync passthrough -flush_packets 1 -f framemd5 -"
	original, err := exec.Command(testenv.Program(t, "ffmpeg"), strings.Fields("-v error -i ../internal/clip/clip.mp4"+digests)...).Output()
	if err != nil {
		t.Fatal(err)
	}
	testenv.GStreamer(t, "rtspsrc", "rtph264depay", "avdec_h264")
	chromium, c := browser.Start(t), newClassroom(t)
	if links := c.links(); links.Main != "" {
		t.Fatalf("the host is fed by %s before anybody watches", links.Main)
	}

	watching, leave := context.WithCancel(t.Context())
	defer leave()
	url := "rtsp://" + c.rtsp.String() + "/lecture"
	ffmpeg := c.player(watching, ",", strings.Fields("ffmpeg -nostdin -v error -threads 1 -rtsp_transport tcp -i "+url+digests)...)
	gstreamer := c.player(watching, "last-message = chain", strings.Fields(
		"gst-launch-1.0 -v rtspsrc latency=200 location="+url+" ! rtph264depay ! avdec_h264 ! fakesink silent=false")...)
	if err := chromedp.Do(chromium, chromedp.Navigate("http://"+c.page.String()+"/watch/lecture")); err != nil {
		t.Fatal(err)
	}
	advance := func(pictures int) {
		t.Helper()
		counts := func() [3]int {
			shown, err := chromedp.Run(chromium, chromedp.Evaluate[int](`document.querySelector("video").getVideoPlaybackQuality().totalVideoFrames`))
			if err != nil {
				t.Fatal(err)
			}
			return [3]int{len(ffmpeg()), len(gstreamer()), shown}
		}
		before := counts()
		for i, name := range []string{"ffmpeg", "GStreamer", "Chromium"} {
			c.until(name+" decodes on", func() bool { return counts()[i] >= before[i]+pictures })
		}
	}
	advance(10)
	c.until("the host has a backup", func() bool { return c.links().Backup != "" })
	main := c.links().Main
	c.dishes[main].cut.Store(true)
	c.until("the host has another main", func() bool { now := c.links().Main; return now != main && now != "" })
	advance(50)

	var loop []string
	for line := range strings.Lines(string(original)) {
		if line[0] != '#' {
			loop = append(loop, strings.TrimSpace(line[strings.LastIndex(line, " "):]))
		}
	}
	if seen := ffmpeg(); !strings.Contains(strings.Join(slices.Repeat(loop, len(seen)/len(loop)+2), " "), strings.Join(seen, " ")) {
		t.Errorf("ffmpeg's %d pictures are not the clip's, each once and in order", len(seen))
	}

	leave()
	if err := chromedp.Do(chromium, chromedp.Navigate("about:blank")); err != nil {
		t.Fatal(err)
	}
	c.until("the host lets go of the stream", func() bool { return c.links().Main == "" })
}
