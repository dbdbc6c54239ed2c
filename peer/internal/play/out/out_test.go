package out

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"charms/internal/netio"
	"charms/internal/testenv"
	"charms/peer/internal/play/playtest"
	"charms/peer/internal/stream"
	"charms/protocol"
)

var bareTS = protocol.Media{Tracks: []protocol.Track{{Kind: "video", Bare: true}}}

// wire is a network of one socket, which keeps what is written to it by port.
type wire struct {
	netio.Network
	netio.PacketConn
	busy uint16
	sent map[uint16][][]byte
	most int // datagrams in one write
}

func (w *wire) ListenUDP(local netip.AddrPort, _ netio.Options) (netio.PacketConn, error) {
	if w.busy != 0 && local.Port() == w.busy {
		return nil, os.ErrExist
	}
	return w, nil
}

func (w *wire) Addrs() ([]netip.Prefix, error) {
	return []netip.Prefix{netip.MustParsePrefix("192.0.2.5/24")}, nil
}
func (w *wire) LocalAddr() netip.AddrPort { return netip.MustParseAddrPort("0.0.0.0:40000") }
func (w *wire) Close() error              { return nil }

func (w *wire) WriteBatch(batch []netio.Datagram) error {
	w.most = max(w.most, len(batch))
	for _, d := range batch {
		w.sent[d.Addr.Port()] = append(w.sent[d.Addr.Port()], bytes.Clone(d.Data))
	}
	return nil
}

type rig struct {
	*wire
	*playtest.Library
	log bytes.Buffer
}

func start(t *testing.T, config Config) *rig {
	r := &rig{wire: &wire{busy: 6006, sent: map[uint16][][]byte{}}, Library: playtest.NewLibrary()}
	config.Network, config.Log = r.wire, slog.New(slog.NewTextHandler(&r.log, nil))
	output, err := New(config)
	if err != nil {
		t.Fatal(err)
	}
	go func() {
		if err := output.Run(t.Context(), r.Library, "lecture"); err != nil {
			t.Error(err)
		}
	}()
	return r
}

func (r *rig) send(media protocol.Media, packets ...stream.Packet) *playtest.Stream {
	s := r.Publish("lecture", media)
	time.Sleep(time.Second)
	s.Write(packets...)
	synctest.Wait()
	return s
}

func TestLanesGoToTheirPortsUnchangedAlsoAfterAnEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, clip := start(t, Config{URL: "rtp://127.0.0.1:7000"}), playtest.Clip(2*time.Second, 1)
		clip.Packets = append(clip.Packets, stream.Packet{Data: make([]byte, 8000)})
		want := map[uint16][][]byte{}
		for range 2 {
			r.send(clip.Media, clip.Packets...)
			for _, p := range clip.Packets {
				want[7000+uint16(p.Lane)] = append(want[7000+uint16(p.Lane)], p.Data)
			}
		}
		for port, packets := range want {
			if !slices.EqualFunc(r.sent[port], packets, bytes.Equal) {
				t.Errorf("port %d got %d packets of %d, or others", port, len(r.sent[port]), len(packets))
			}
		}
	})
}

func TestTransportStreamsTakeTheFormOfTheURL(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ts := bytes.Repeat([]byte{0x47, 187: 1}, 10)
		wrapped := start(t, Config{URL: "rtp://127.0.0.1:7000"})
		wrapped.send(bareTS, stream.Packet{Data: ts[:1700]}, stream.Packet{Data: ts[1700:]})
		var inRTP []stream.Packet
		for _, data := range wrapped.sent[7000] {
			if inRTP = append(inRTP, stream.Packet{Data: data}); data[1] != 33 || len(data)%188 != 12 || len(data) > 1328 {
				t.Errorf("a packet has type %d and %d bytes", data[1], len(data))
			}
		}
		bare := start(t, Config{URL: "udp://@127.0.0.1:7000"})
		bare.send(protocol.Media{Tracks: []protocol.Track{{Formats: []protocol.Format{{PayloadType: 33, Encoding: "MP2T"}}}}}, inRTP...)
		bare.send(bareTS, stream.Packet{Data: ts[:100]})
		if got := bytes.Join(bare.sent[7000], nil); !bytes.Equal(got, slices.Concat(ts, ts[:100])) {
			t.Errorf("got %d bytes back, or others", len(got))
		}

		clip := playtest.Clip(time.Second, 1)
		clear(bare.sent)
		if bare.send(clip.Media, clip.Packets...); len(bare.sent) != 1 || bare.sent[7000][0][0] != 0x47 {
			t.Error("elementary RTP was not repacked")
		}
		clip.Media.Tracks[0].Formats[0].Encoding = "VP8"
		clear(bare.sent)
		if bare.send(clip.Media, clip.Packets...); len(bare.sent) > 0 || !strings.Contains(bare.log.String(), "VP8, and only") {
			t.Errorf("for VP8 the log is\n%s", &bare.log)
		}
	})
}

func TestABacklogIsRepackedInPieces(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, Config{URL: "rtp://127.0.0.1:7000"})
		r.send(bareTS, slices.Repeat([]stream.Packet{{Data: bytes.Repeat([]byte{0x47, 187: 1}, 7)}}, 1000)...)
		if len(r.sent[7000]) != 1000 || r.most > maxCopies/1316 {
			t.Errorf("%d datagrams were sent, up to %d at once", len(r.sent[7000]), r.most)
		}
	})
}

func TestSDPFileAppearsOnceKnownAndFollowsTheMedia(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		folder := t.TempDir()
		path := filepath.Join(folder, "room.sdp")
		r := start(t, Config{SDPFile: path})
		want := func(part string) {
			t.Helper()
			synctest.Wait()
			text, _ := os.ReadFile(path)
			if all, _ := os.ReadDir(folder); len(all) != min(1, len(part)) || !strings.Contains(string(text), part) {
				t.Fatalf("want %q; the folder holds %v, and the file\n%s", part, all, text)
			}
		}
		want("")
		s := r.send(playtest.Clip(0, 1).Media)
		want("m=audio 6014 ") // 6006 is busy
		changed := playtest.Clip(0, 1).Media
		changed.Tracks[0].Formats[0].Params = "packetization-mode=0"
		s.Describe(changed)
		s.Write(stream.Packet{Data: []byte{1}})
		want("packetization-mode=0")
		r.send(bareTS)
		want("m=video 6012 RTP/AVP 33")
		if !strings.Contains(r.log.String(), "rtp://127.0.0.1:6012") {
			t.Errorf("the log is\n%s", &r.log)
		}
	})
}

func TestMistakesAreNamed(t *testing.T) {
	for config, want := range map[Config]string{
		{URL: "127.0.0.1:6004"}:                                                   "write it as",
		{URL: "rtp://player.example:6004"}:                                        "IP address and a port",
		{URL: "rtp://127.0.0.1:6004", Delay: time.Minute}:                         "such as 400ms",
		{URL: "srt://127.0.0.1"}:                                                  "give a port",
		{URL: "srt://127.0.0.1:9?passphrase=short"}:                               "10 to 80 characters",
		{URL: "srt://127.0.0.1:9?latency=120000"}:                                 "milliseconds",
		{URL: "srt://127.0.0.1:9?pasphrase=x"}:                                    "its options are",
		{URL: "rtmp://127.0.0.1"}:                                                 "APP/KEY",
		{URL: "rtmp://127.0.0.1/a/b", SDPFile: filepath.Join(t.TempDir(), "sdp")}: "--sdp-out",
		{URL: "rtp://127.0.0.1:0"}:                                                "give the port",
		{URL: "rtp://127.0.0.1:65535"}:                                            "RTCP",
		{URL: "udp://0.0.0.0:1234"}:                                               "player's address",
		{URL: "udp://239.1.1.1:1234?ttl=2"}:                                       "no options",
		{URL: "udp://239.1.1.1:1234", TTL: 256}:                                   "TTL",
		{URL: "udp://239.1.1.1:1234", Interface: "absent"}:                        `no interface "absent": try one of`,
		{SDPFile: t.TempDir()}:                                                    "not an ordinary file",
		{SDPFile: filepath.Join(t.TempDir(), "no", "sdp")}:                        "folder exists",
	} {
		if _, err := New(config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: got %v, want %q", config, err, want)
		}
	}
}

func TestOwn(t *testing.T) {
	output, err := New(Config{URL: "rtp://192.0.2.5:7000", Network: &wire{}})
	if err != nil {
		t.Fatal(err)
	}
	for pair, want := range map[[2]string]bool{
		{"192.0.2.5:40000", "192.0.2.5:7003"}: true,
		{"192.0.2.5:40000", "0.0.0.0:7000"}:   true,
		{"192.0.2.5:40001", "192.0.2.5:7000"}: false,
		{"192.0.2.9:40000", "192.0.2.5:7000"}: false,
		{"192.0.2.5:40000", "192.0.2.5:7004"}: false,
	} {
		if got := output.Own(netip.MustParseAddrPort(pair[0]), netip.MustParseAddrPort(pair[1])); got != want {
			t.Errorf("Own%v = %v", pair, got)
		}
	}
	if got := fmt.Sprint(output.Destinations()); got != "[192.0.2.5:7000 192.0.2.5:7001 192.0.2.5:7002 192.0.2.5:7003]" {
		t.Error(got)
	}
}

func TestPackingAllocatesNothing(t *testing.T) {
	for _, media := range []protocol.Media{bareTS, playtest.Clip(0, 1).Media} {
		pack, err := new(Output).newPacker(nil, media)
		if err != nil {
			t.Fatal(err)
		}
		var q queue
		p := stream.Packet{Data: bytes.Repeat([]byte{0x47, 187: 0}, 7), At: time.Now()}
		if n := testing.AllocsPerRun(100, func() { q.reset(); pack(&q, p) }); n != 0 || len(q.batch) != 1 {
			t.Errorf("%v allocations for %d datagrams", n, len(q.batch))
		}
	}
}

func TestGroupOnLoopback(t *testing.T) {
	loopback, err := net.InterfaceByName("lo")
	if err != nil || runtime.GOOS != "linux" {
		testenv.Missing(t, "multicast on Linux's loopback")
	}
	conn, err := net.ListenMulticastUDP("udp4", loopback, &net.UDPAddr{IP: net.IPv4(239, 255, 77, 1)})
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	group := netip.AddrPortFrom(netip.MustParseAddr("239.255.77.1"), netip.MustParseAddrPort(conn.LocalAddr().String()).Port())
	output, err := New(Config{URL: "udp://" + group.String(), Interface: "lo", Log: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), playtest.Patience)
	defer cancel()
	library := playtest.NewLibrary()
	s := library.Publish("lecture", bareTS)
	go func() { _ = output.Run(ctx, library, "lecture") }()
	if err := library.WaitReaders(ctx, 1); err != nil {
		t.Fatal(err)
	}
	s.Write(stream.Packet{Data: make([]byte, 8000)})
	_ = conn.SetReadDeadline(time.Now().Add(playtest.Patience))
	if n, from, err := conn.ReadFromUDPAddrPort(make([]byte, 9000)); err != nil || n != 8000 || !output.Own(from, group) {
		t.Errorf("got %d bytes from %v, %v; want 8000 of our own", n, from, err)
	}
}

func FuzzTarget(f *testing.F) {
	for _, seed := range []string{"rtp://localhost:6004/", " UDP://@239.1.1.1:1234", "rtp://[ff02::1%eth0]:65534", "udp://[::ffff:0.0.0.0]:1?ttl=2"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, url string) {
		got, err := parseTarget(url)
		if err == nil && (!got.to.IsValid() || got.to.Addr().IsUnspecified() || got.to.Port() == 0 || !got.bare && got.portsFor(1) != 2) {
			t.Errorf("got %+v", got)
		}
	})
}
