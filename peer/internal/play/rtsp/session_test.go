package rtsp

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"log/slog"
	"net"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/base"
	"github.com/pion/rtcp"
	"github.com/pion/rtp"

	"charms/peer/internal/play/frames"
	"charms/peer/internal/play/playtest"
	"charms/peer/internal/play/rtptime"
	"charms/peer/internal/stream"
	"charms/protocol"
)

var quiet = slog.New(slog.DiscardHandler)

const lecture = "rtsp://host/lecture"

type player struct {
	*testing.T
	conn net.Conn
	in   *bufio.Reader
}

// connect joins a player to a session without a network.
func connect(t *testing.T, library stream.Library) player {
	ours, theirs := net.Pipe()
	done := make(chan struct{})
	go func() {
		defer close(done)
		newSession(theirs, library, quiet).serve(context.Background())
	}()
	t.Cleanup(func() { ours.Close(); <-done })
	return player{t, ours, bufio.NewReader(ours)}
}

func (p player) ask(want base.StatusCode, method, url string, headers ...string) base.Response {
	p.Helper()
	fmt.Fprintf(p.conn, "%s %s RTSP/1.0\r\n%s\r\n\r\n", method, url, strings.Join(append(headers, "CSeq: 7"), "\r\n"))
	var response base.Response
	if err := response.Unmarshal(p.in); err != nil || response.StatusCode != want || response.Header["CSeq"][0] != "7" {
		p.Fatalf("%s %s: got %d, %v; want %d", method, url, response.StatusCode, err, want)
	}
	return response
}

func (p player) play(tracks int) {
	p.Helper()
	for i := range tracks {
		p.ask(base.StatusOK, "SETUP", fmt.Sprintf("%s/trackID=%d", lecture, i), "Transport: RTP/AVP/TCP;unicast")
	}
	p.ask(base.StatusOK, "PLAY", lecture)
}

// receive returns each channel's packets, once five seconds have passed without any.
func (p player) receive() (channels [4][][]byte) {
	for {
		_ = p.conn.SetReadDeadline(time.Now().Add(5 * time.Second))
		var frame base.InterleavedFrame
		if frame.Unmarshal(p.in) != nil {
			_ = p.conn.SetReadDeadline(time.Time{})
			return channels
		}
		channels[frame.Channel] = append(channels[frame.Channel], frame.Payload)
	}
}

func parse(t *testing.T, all [][]byte) []rtp.Packet {
	t.Helper()
	packets := make([]rtp.Packet, len(all))
	for i, data := range all {
		if err := packets[i].Unmarshal(data); err != nil {
			t.Fatal(err)
		}
	}
	return packets
}

func TestOneSourceThroughRestartsWithItsOwnLipSync(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		// The wall clock of each run starts anew, as in an encoder that has none.
		first := playtest.Clip(3*time.Second, 1)
		r := first.Then(time.Second, playtest.Clip(3*time.Second, 2)).Then(0, first).Then(0, first)
		library := playtest.NewLibrary()
		s := library.Publish("lecture", r.Media)
		p := connect(t, library)
		p.play(2)
		synctest.Wait()
		go r.Play(t.Context(), s)
		channels := p.receive()
		var starts [2]rtptime.NTP
		for track, rate := range []int{90000, 48000} {
			packets := parse(t, channels[2*track])
			for i, q := range packets[1:] {
				step := rtptime.Duration(int64(int32(q.Timestamp-packets[i].Timestamp)), rate)
				if q.SSRC != packets[0].SSRC || q.SequenceNumber != packets[i].SequenceNumber+1 || step < -time.Second/5 || step > 3*time.Second/2 {
					t.Fatalf("track %d: %v follows %v", track, q.Header, packets[i].Header)
				}
			}
			if len(channels[2*track+1]) != 12 {
				t.Fatalf("track %d: %d reports, want the source's 12", track, len(channels[2*track+1]))
			}
			var last rtptime.NTP
			for i, data := range channels[2*track+1] {
				parts, err := rtcp.Unmarshal(data)
				report, ok := parts[0].(*rtcp.SenderReport)
				if err != nil || !ok || report.SSRC != packets[0].SSRC || rtptime.NTP(report.NTPTime) <= last {
					t.Fatalf("track %d, report %d: %v, %v", track, i, parts, err)
				}
				if last = rtptime.NTP(report.NTPTime); i == 0 {
					starts[track] = last.Add(rtptime.Duration(int64(int32(packets[0].Timestamp-report.RTPTime)), rate))
				}
			}
		}
		source := rtptime.NTP(binary.BigEndian.Uint64(first.Packets[0].Data[8:]))
		lead := rtptime.Duration(int64(playtest.Stamp(first.Packets[1].Data)-binary.BigEndian.Uint32(first.Packets[0].Data[16:])), 90000)
		if starts[1] != source || (starts[0].Sub(source)-lead).Abs() > time.Millisecond {
			t.Errorf("the tracks start %v and %v after the source's first report, want %v and 0", starts[0].Sub(source), starts[1].Sub(source), lead)
		}
	})
}

func TestLateJoinerStartsAtTheKeyframeWithParameterSets(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, library := playtest.Clip(1500*time.Millisecond, 1), playtest.NewLibrary()
		r.Play(t.Context(), library.Publish("lecture", r.Media))
		p := connect(t, library)
		p.play(2)
		channels := p.receive()
		packets, format := parse(t, channels[0]), r.Media.Tracks[0].Formats[0]
		sets := frames.ParameterSets(format)
		if _, key := frames.Scan(format, packets[2].Payload); !key || !bytes.Equal(packets[0].Payload, sets[0]) || !bytes.Equal(packets[1].Payload, sets[1]) {
			t.Errorf("the video starts with units of type %d, %d, %d", packets[0].Payload[0]&31, packets[1].Payload[0]&31, packets[2].Payload[0]&31)
		}
		if len(channels[1]) == 0 || len(channels[3]) == 0 {
			t.Error("a track came without the source's last report")
		}
	})
}

func TestOddPacketsOfAnUnknownCodec(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		library := playtest.NewLibrary()
		s := library.Publish("lecture", protocol.Media{
			Title:  "x\r\na=control:rtsp://elsewhere/",
			Tracks: []protocol.Track{{Kind: "video", Formats: []protocol.Format{{PayloadType: 100}}}},
		})
		p := connect(t, library)
		text := string(p.ask(base.StatusOK, "DESCRIBE", lecture).Body)
		if !strings.Contains(text, "a=rtpmap:100 ") || strings.Count(text, "\na=control:") != 2 {
			t.Errorf("the SDP is\n%s", text)
		}
		p.play(1)
		synctest.Wait()
		for seq, c := range []struct{ payloadType, size int }{{101, 1}, {100, 9000}, {127, 2}, {100, 3}} {
			s.Write(stream.Packet{Data: append([]byte{0x80, byte(c.payloadType), 0, byte(seq), 11: 1}, make([]byte, c.size)...)})
		}
		s.Write(stream.Packet{Data: []byte("no RTP")}, stream.Packet{Lane: 1, Data: []byte{0x81, 203, 0, 1, 0, 0, 0, 1}}, stream.Packet{Lane: 9})
		channels := p.receive()
		packets := parse(t, channels[0])
		var got [][3]int
		for _, q := range packets {
			got = append(got, [3]int{int(q.SequenceNumber - packets[0].SequenceNumber), int(q.PayloadType), len(q.Payload)})
		}
		if want := [][3]int{{0, 100, 1}, {1, 100, 9000}, {2, 100, 3}}; !slices.Equal(got, want) || len(channels[1]) > 0 {
			t.Errorf("got %v and %d RTCP packets, want %v and none", got, len(channels[1]), want)
		}
	})
}

func TestPlayerThatAsksForNoSDPGetsTS(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, library := playtest.Clip(time.Second, 1), playtest.NewLibrary()
		library.Publish("lecture", r.Media).Write(r.Packets...)
		p := connect(t, library)
		p.ask(base.StatusOK, "SETUP", lecture, "Transport: RTP/AVP/TCP")
		p.ask(base.StatusOK, "PLAY", lecture+"/stream=0")
		counts := map[frames.Codec]int{}
		extractor := frames.New(func() protocol.Media {
			return protocol.Media{Tracks: []protocol.Track{{Formats: []protocol.Format{{PayloadType: 33}}}}}
		}, func(f frames.Frame) { counts[f.Format.Codec]++ })
		for _, data := range p.receive()[0] {
			extractor.Write(stream.Packet{Data: data})
		}
		if counts[frames.H264] < 24 || counts[frames.AAC] < 46 {
			t.Errorf("got %v", counts)
		}
	})
}

func TestRefusals(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		library := playtest.NewLibrary()
		library.Publish("lecture", playtest.Clip(0, 1).Media)
		p := connect(t, library)
		p.ask(base.StatusOK, "OPTIONS", "*")
		p.ask(base.StatusNotFound, "DESCRIBE", "rtsp://host/other")
		p.ask(base.StatusNotFound, "DESCRIBE", "*")
		p.ask(base.StatusMethodNotAllowed, "ANNOUNCE", lecture)
		p.ask(base.StatusMethodNotAllowed, "RECORD", lecture)
		p.ask(base.StatusMethodNotValidInThisState, "PLAY", lecture)
		p.ask(base.StatusSessionNotFound, "PLAY", lecture, "Session: 1234")
		p.ask(base.StatusNotFound, "SETUP", lecture+"/trackID=2", "Transport: RTP/AVP/TCP")
		for _, offer := range []string{"", "RTP/AVP;multicast", "RTP/AVP/TCP;mode=record", "RTP/SAVP/TCP", "RTP/AVP;client_port=53-54"} {
			p.ask(base.StatusUnsupportedTransport, "SETUP", lecture, "Transport: "+offer)
		}
	})
}

func TestSubscriptionLastsFromDescribeToTeardownOrIdleness(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		library := playtest.NewLibrary()
		library.Publish("lecture", playtest.Clip(0, 1).Media)
		p, mute := connect(t, library), connect(t, library)
		want := func(readers int) {
			t.Helper()
			if synctest.Wait(); library.Readers() != readers {
				t.Fatalf("%d readers, want %d", library.Readers(), readers)
			}
		}
		want(0)
		p.ask(base.StatusOK, "DESCRIBE", lecture)
		want(1)
		p.play(2)
		p.ask(base.StatusOK, "PAUSE", lecture)
		want(1)
		p.ask(base.StatusOK, "TEARDOWN", lecture)
		want(0)
		p.ask(base.StatusOK, "DESCRIBE", lecture)
		time.Sleep(idleTimeout)
		want(0)
		if _, err := mute.in.ReadByte(); err != io.EOF {
			t.Errorf("a connection that never spoke is still open: %v", err)
		}
	})
}

func TestSlowPlayerIsDroppedAndHarmsNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, library := playtest.Clip(writeTimeout+time.Second, 1), playtest.NewLibrary()
		s := library.Publish("lecture", r.Media)
		slow, quick := connect(t, library), connect(t, library)
		slow.play(2)
		quick.play(2)
		synctest.Wait()
		go r.Play(t.Context(), s)
		if got := len(quick.receive()[2]); got != 1454 || library.Readers() != 2 {
			t.Errorf("the quick player got %d of 1454 frames of sound; %d readers are open, want its 2", got, library.Readers())
		}
	})
}

func TestPlayerOutlastsAnEndOnlyIfTheTracksStay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, library := playtest.Clip(time.Second, 1), playtest.NewLibrary()
		library.Publish("lecture", r.Media)
		p := connect(t, library)
		p.play(2)
		synctest.Wait()
		go r.Play(t.Context(), library.Publish("lecture", r.Media))
		if got := len(p.receive()[2]); got != 47 {
			t.Errorf("got %d of 47 frames of sound", got)
		}
		library.Publish("lecture", protocol.Media{Tracks: r.Media.Tracks[:1]})
		if _, err := p.in.ReadByte(); err != io.EOF {
			t.Errorf("the player was not let go: %v", err)
		}
	})
}

func TestDatagramsGoOnlyToThePlayer(t *testing.T) {
	r, library := playtest.Clip(time.Second, 1), playtest.NewLibrary()
	library.Publish("lecture", r.Media).Write(r.Packets...)
	conn, err := net.Dial("tcp", serve(t, library))
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	ports, err := openPortPair(addressOf(conn.LocalAddr()))
	if err != nil {
		t.Fatal(err)
	}
	defer ports.close()
	p := player{t, conn, bufio.NewReader(conn)}
	p.ask(base.StatusOK, "SETUP", lecture+"/trackID=0", fmt.Sprintf("Transport: RTP/AVP;unicast;destination=127.0.0.2;client_port=%d-%d", ports.port, ports.port+1))
	p.ask(base.StatusOK, "PLAY", lecture)
	for _, socket := range ports.sockets {
		_ = socket.SetReadDeadline(time.Now().Add(playtest.Patience))
		if _, err := socket.Read(make([]byte, 1500)); err != nil {
			t.Fatal(err)
		}
	}
}

func TestConnectionsAreBounded(t *testing.T) {
	address := serve(t, playtest.NewLibrary())
	for i := range maxPerAddress + 1 {
		conn, err := net.Dial("tcp", address)
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		fmt.Fprint(conn, "OPTIONS * RTSP/1.0\r\nCSeq: 1\r\n\r\n")
		if _, err := conn.Read(make([]byte, 1)); (err == nil) != (i < maxPerAddress) {
			t.Fatalf("connection %d: %v", i+1, err)
		}
	}
}

func FuzzRequests(f *testing.F) {
	f.Add("DESCRIBE rtsp://h/lecture RTSP/1.0\r\nCSeq: 1\r\n\r\n$\x01\x00\x01x" +
		"SETUP rtsp://h/lecture/trackID=1 RTSP/1.0\r\nTransport: RTP/AVP;client_port=5000-5001,RTP/AVP/TCP;interleaved=4-5\r\n\r\n" +
		"PLAY * RTSP/1.0\r\n\r\nPAUSE * RTSP/1.0\r\n\r\nPLAY * RTSP/1.0\r\n\r\nTEARDOWN * RTSP/1.0\r\nContent-Length: 1\r\n\r\nx")
	f.Add("POST / HTTP/1.1\r\nHost: localhost\r\n\r\n")
	r := playtest.Clip(100*time.Millisecond, 1)
	f.Fuzz(func(t *testing.T, requests string) {
		synctest.Test(t, func(t *testing.T) {
			library := playtest.NewLibrary()
			library.Publish("lecture", r.Media).Write(r.Packets...)
			p := connect(t, library) // it has no address, so nothing is sent over UDP
			go func() { _, _ = io.Copy(io.Discard, p.conn) }()
			_, _ = io.WriteString(p.conn, requests)
			synctest.Wait()
			p.conn.Close()
			if synctest.Wait(); library.Readers() != 0 {
				t.Error("a reader was left open")
			}
		})
	})
}

// FuzzPlayback damages what a player is sent: it still sees one source for each track.
func FuzzPlayback(f *testing.F) {
	r := playtest.Clip(1100*time.Millisecond, 1)
	f.Add(uint8(0), uint8(8), []byte{0xff, 0xff, 0xff, 0xff}, r.Media.Tracks[0].Formats[0].Params)
	f.Add(uint8(5), uint8(0), []byte{0xb1, 33, 0, 0, 0x7f}, "sprop-parameter-sets=Zw==,,aA")
	f.Fuzz(func(t *testing.T, index, offset uint8, damage []byte, params string) {
		synctest.Test(t, func(t *testing.T) {
			r, library := r.Damaged(int(index), int(offset), damage).WithParams(params), playtest.NewLibrary()
			s := library.Publish("lecture", r.Media)
			p := connect(t, library)
			p.play(2)
			synctest.Wait()
			s.Write(r.Packets...)
			channels := p.receive()
			for track := range 2 {
				packets := parse(t, channels[2*track])
				if slices.ContainsFunc(packets, func(q rtp.Packet) bool { return q.SSRC != packets[0].SSRC }) {
					t.Errorf("track %d has several sources", track)
				}
			}
		})
	})
}
