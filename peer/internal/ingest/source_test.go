package ingest

import (
	"bytes"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"charms/internal/netio"
	"charms/internal/simnet"
	"charms/peer/internal/sdp"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// site is a dish on a simulated network, in virtual time.
type site struct {
	*recorder
	machine *simnet.Machine
}

func simulate(t *testing.T, name string, test func(*testing.T, site)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) { test(t, site{newRecorder(t), simnet.New(1).Machine(simnet.SiteConfig{})}) })
	})
}

func (s site) start(config Config) {
	s.t.Helper()
	config.Network = s.machine
	s.run(config)
	synctest.Wait()
}

func (s site) send(port uint16, datagrams ...[]byte) {
	s.t.Helper()
	for _, data := range datagrams {
		if !s.machine.Dish(port, data) {
			s.t.Fatalf("nothing listens on port %d", port)
		}
	}
	synctest.Wait()
}

// wantLanes checks the lanes of all the lecture's packets.
func (s site) wantLanes(want ...stream.Lane) {
	s.t.Helper()
	var got []stream.Lane
	for _, p := range s.await("lecture", offered).packets {
		got = append(got, p.Lane)
	}
	if !slices.Equal(got, want) {
		s.t.Errorf("lanes %v, want %v", got, want)
	}
}

func TestSDPSource(t *testing.T) {
	simulate(t, "each port is a lane", func(t *testing.T, s site) {
		s.start(Config{Location: sdpFile(t, twoTracks)})
		if got := s.await("lecture", offered).media; got.Title != "Biology, week 2" || len(got.Tracks) != 2 {
			t.Errorf("published %+v", got)
		}
		s.send(5004, rtpPacket(96, 1), rtpPacket(96, 3))
		s.send(5005, senderReport(96))
		s.send(5006, rtpPacket(97, 1))
		s.send(5007, senderReport(97))
		s.wantLanes(0, 1, 2, 3)
		time.Sleep(10 * time.Millisecond)
		synctest.Wait()
		s.wantLanes(0, 1, 2, 3, 0)
	})
	simulate(t, "all on one port", func(t *testing.T, s site) {
		s.start(Config{Location: sdpFile(t, "a=rtcp-mux\n"+strings.Replace(twoTracks, "5006", "5004", 1))})
		s.send(5004, rtpPacket(97, 1), rtpPacket(96, 1), senderReport(97), []byte("junk"), senderReport(96))
		s.wantLanes(2, 0, 3, 1)
	})
	simulate(t, "ports side by side", func(t *testing.T, s site) {
		s.start(Config{Location: sdpFile(t, strings.Replace(twoTracks, "5006", "5005", 1))})
		s.send(5005, rtpPacket(97, 1), senderReport(96))
		s.wantLanes(2, 1)
	})
	simulate(t, "another machine's address", func(t *testing.T, s site) {
		s.start(Config{Location: sdpFile(t, strings.Replace(twoTracks, "127.0.0.1", "192.0.2.99", 1))})
		s.awaitLog("listening on port 5004 of every address")
		s.send(5004, rtpPacket(96, 1))
		s.wantLanes(0)
	})
	simulate(t, "parameter sets", func(t *testing.T, s site) {
		s.start(Config{Location: sdpFile(t, twoTracks)})
		s.send(5004, rtpPacket(96, 1, 0x67, 1), rtpPacket(96, 2, 0x68, 2), rtpPacket(96, 3, 0x65, 3))
		if got := s.await("lecture", offered); got.media.Tracks[0].Formats[0].Params != "sprop-parameter-sets=ZwE=,aAI=" || got.keys() != 1 {
			t.Errorf("got %+v", got)
		}
	})
	simulate(t, "bare TS where RTP was described", func(t *testing.T, s site) {
		s.start(Config{Location: sdpFile(t, "c=IN IP4 0.0.0.0\nm=video 1234 RTP/AVP 33")})
		s.send(1234, tsBytes(7))
		if !s.await("lecture", packets(1)).media.Tracks[0].Bare {
			t.Error("the track is not described as bare")
		}
	})
	simulate(t, "our own output", func(t *testing.T, s site) {
		s.start(Config{Location: sdpFile(t, twoTracks), Own: func(_, to netip.AddrPort) bool { return to.Port() == 5004 }})
		s.send(5004, rtpPacket(96, 1))
		s.send(5006, rtpPacket(97, 1))
		s.wantLanes(2)
	})
	simulate(t, "a port or a name that is taken", func(t *testing.T, s site) {
		s.start(Config{Location: sdpFile(t, twoTracks)})
		for text, want := range map[string]string{
			twoTracks: "cannot listen on 127.0.0.1:5004",
			strings.ReplaceAll(twoTracks, " 500", " 600"): "the name is in use",
		} {
			source, err := Open(Config{Location: sdpFile(t, text), Network: s.machine, Log: slog.New(slog.DiscardHandler)})
			if err == nil {
				err = source.Run(t.Context(), s)
			}
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("want %q, got %v", want, err)
			}
		}
		if s.machine.Dish(6004, nil) {
			t.Error("a source that failed has left its port open")
		}
	})
}

func TestWhatIsSaid(t *testing.T) {
	simulate(t, "silence, once, and its end", func(t *testing.T, s site) {
		s.start(Config{Location: sdpFile(t, twoTracks)})
		time.Sleep(10 * time.Minute)
		if log := s.logged(); strings.Count(log, "no packets at 127.0.0.1:5004 in 5 s") != 1 || strings.Count(log, "WARN") != 1 {
			t.Errorf("the log is:\n%s", log)
		}
		for i := range 8 {
			s.send(5004, rtpPacket(96, i))
			time.Sleep(time.Second)
		}
		s.awaitLog("packets at 127.0.0.1:5004 are coming now")
		s.awaitLog("one track is missing: no packets at 127.0.0.1:5006")
	})
	simulate(t, "the source filter", func(t *testing.T, s site) {
		s.start(Config{Location: sdpFile(t, "a=source-filter: incl IN IP4 * 192.0.2.7\n"+twoTracks)})
		s.send(5004, rtpPacket(96, 1))
		s.awaitLog("which the source filter keeps out")
		s.wantLanes()
	})
	simulate(t, "junk", func(t *testing.T, s site) {
		s.start(Config{Location: sdpFile(t, twoTracks)})
		s.send(5004, slices.Repeat([][]byte{[]byte("something else")}, junkRun)...)
		s.awaitLog("they are not RTP")
	})
	simulate(t, "an overflow", func(t *testing.T, s site) {
		s.start(Config{Location: sdpFile(t, twoTracks)})
		s.send(5004, rtpPacket(96, 0))
		s.mu.Lock() // stalls the reader, as a busy machine does
		const flood = 2000
		for i := 1; i < flood; i++ {
			s.machine.Dish(5004, rtpPacket(96, i, make([]byte, 30000)...))
		}
		s.mu.Unlock()
		synctest.Wait()
		s.send(5004, rtpPacket(96, flood))
		got := s.await("lecture", func(s recording) bool { return bytes.Equal(s.packets[len(s.packets)-1].Data, rtpPacket(96, flood)) })
		blamed := 0
		for _, p := range got.packets {
			if p.Overflow {
				blamed += p.Missing
			}
		}
		if blamed == 0 || blamed+len(got.packets) != flood+1 {
			t.Errorf("%d packets came, and %d are blamed on the socket", len(got.packets), blamed)
		}
		s.awaitLog("did not read them in time")
	})
}

func TestDetection(t *testing.T) {
	ts := tsBytes(70)
	cut := func(size int) [][]byte { return slices.Collect(slices.Chunk(ts, size)) }
	wrap := func(payloadType byte, payloads ...[]byte) (datagrams [][]byte) {
		for i, payload := range payloads {
			datagrams = append(datagrams, rtpPacket(payloadType, i, payload...))
		}
		return datagrams
	}
	for name, c := range map[string]struct {
		datagrams [][]byte
		want      string
	}{
		"bare":                   {cut(1316), "{video true []}"},
		"bare, joined midway":    {cut(1472)[1:], "{video true []}"},
		"bare, in scraps":        {cut(100), "{video true []}"},
		"bare, in one":           {cut(len(ts)), "{video true []}"},
		"TS in RTP":              {wrap(33, cut(1316)...), "{video true []}"},
		"TS in dynamic RTP":      {wrap(98, cut(188)...), "{video true []}"},
		"RTP with a static type": {wrap(14, []byte{1}, []byte{2}, []byte{3}), "{audio false [{14 MPA 90000 0 }]}"},
	} {
		simulate(t, name, func(t *testing.T, s site) {
			s.start(Config{Location: "udp://@:1234"})
			if len(s.streams) > 0 {
				t.Error("published before any packet")
			}
			s.send(1234, c.datagrams...)
			got := s.await("port-1234", packets(3))
			same := slices.EqualFunc(got.packets, c.datagrams, func(p stream.Heard, data []byte) bool { return bytes.Equal(p.Data, data) })
			if got.media.Tracks[0].Bare {
				same = len(got.data()) >= 56*188 && bytes.Contains(ts, got.data())
			}
			first := got.media.Tracks[0]
			if track := fmt.Sprintf("{%s %v %v}", first.Kind, first.Bare, first.Formats); track != c.want || !same || got.gaps() > 0 {
				t.Errorf("%s, unchanged %v, %d gaps", track, same, got.gaps())
			}
		})
	}
	simulate(t, "two on ports side by side", func(t *testing.T, s site) {
		s.start(Config{Location: "udp://@:1234"})
		s.start(Config{Location: "udp://@:1235"})
		s.send(1235, cut(1316)...)
		s.await("port-1235", packets(10))
	})
	for want, datagrams := range map[string][][]byte{
		"give that file as the source": wrap(96, []byte{1}, []byte{2}),
		"neither MPEG-TS nor RTP":      slices.Repeat([][]byte{[]byte("Good morning")}, junkRun),
	} {
		simulate(t, want, func(t *testing.T, s site) {
			s.start(Config{Location: "rtp://@:1234"})
			s.send(1234, datagrams...)
			if s.awaitLog(want); len(s.streams) > 0 {
				t.Error("it was published")
			}
		})
	}
}

// The detector and the feed take whatever comes to a port.
func FuzzDatagrams(f *testing.F) {
	f.Add(tsBytes(2), tsBytes(1)[:50], senderReport(1))
	f.Add(rtpPacket(14, 1), rtpPacket(14, 2), rtpPacket(33, 3, tsBytes(1)...))
	f.Fuzz(func(t *testing.T, a, b, c []byte) {
		source, err := Open(Config{Location: "udp://@:1234", Log: slog.New(slog.DiscardHandler)})
		if err != nil {
			t.Fatal(err)
		}
		d := &detector{source: source, publisher: newRecorder(t), fail: func(err error) { t.Error(err) }}
		batch := []netio.Datagram{{Data: a, At: time.Now()}, {Data: b, At: time.Now()}, {Data: c, At: time.Now()}}
		for _, r := range []route{{media: []int{0}}, {control: []int{0}}, {media: []int{0}, control: []int{0}}} {
			d.take(r, batch, 1)
		}
		if d.feed != nil {
			d.feed.close()
		}
	})
}

// FuzzSharedPorts sends to every port of any description, whose tracks may share them.
func FuzzSharedPorts(f *testing.F) {
	for _, text := range []string{"a=rtcp-mux\n" + strings.Replace(twoTracks, "5006", "5004", 1), strings.Replace(twoTracks, "5006", "5005", 1)} {
		f.Add(text, rtpPacket(97, 1), senderReport(97), tsBytes(1))
	}
	f.Fuzz(func(t *testing.T, text string, a, b, c []byte) {
		session, err := sdp.Parse([]byte(text))
		if err != nil {
			return
		}
		r, source := newRecorder(t), &Source{config: Config{Log: slog.New(slog.DiscardHandler)}}
		feed, err := source.publish(r, "lecture", session)
		if err != nil {
			t.Fatal(err)
		}
		for _, p := range portsOf(session.Inputs, feed) {
			p.take([]netio.Datagram{{Data: a, At: time.Now()}, {Data: b, At: time.Now()}, {Data: c, At: time.Now()}}, 1)
		}
		feed.close()
		for _, p := range r.streams["lecture"].packets {
			if p.Lane.Track() >= len(session.Inputs) {
				t.Errorf("a packet is on lane %d of %d tracks", p.Lane, len(session.Inputs))
			}
		}
	})
}

func TestAnnouncedNameIsTheSameAtEveryDish(t *testing.T) {
	for title, want := range map[string]protocol.StreamName{
		"Biology, week 2":         "Biology-week-2-239.1.1.1-5004",
		"?":                       "239.1.1.1-5004",
		strings.Repeat("é", 1000): protocol.StreamName(strings.Repeat("é", 48) + "-239.1.1.1-5004"),
	} {
		where, err := parseLocation(sdpFile(t, "s="+title+"\nc=IN IP4 239.1.1.1\nm=video 5004 udp 33"))
		if got := announcedName(where.session); err != nil || got != want {
			t.Errorf("got %q, %v", got, err)
		}
	}
}
