package ingest

import (
	"bytes"
	"context"
	"crypto/subtle"
	"errors"
	"log/slog"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"charms/internal/contain"
	"charms/peer/internal/mpeg"
	"charms/peer/internal/mpeg/mpegtest"
	"charms/peer/internal/stream"
	"charms/protocol"
)

func TestRedundancy(t *testing.T) {
	ts := mpegtest.WithoutNulls(mpegtest.Lecture(1, 4000))[:200*1316]
	datagrams := slices.Collect(slices.Chunk(ts, 1316))
	wantWhole := func(s site) {
		s.t.Helper()
		if got := s.await("lecture", offered); got.gaps() > 0 || len(got.media.Tracks) != 1 || !bytes.HasPrefix(got.data(), ts[:190*1316]) {
			s.t.Errorf("%d bytes, %d gaps, %+v", len(got.data()), got.gaps(), got.media)
		}
	}
	simulate(t, "parity on the ports above", func(t *testing.T, s site) {
		s.start(Config{Location: "rtp://@:5004", Stream: "lecture"})
		for i, data := range datagrams {
			time.Sleep(10 * time.Millisecond)
			if i != 100 && i != 151 {
				s.send(5004, rtpPacket(33, i, data...))
			}
			if i%2 == 1 {
				sum := append([]byte{0, byte(i - 1), 0, 0, 0x80, 0, 0, 0, 0, 0, 0, 0, 0x40, 1, 2, 0}, data...)
				subtle.XORBytes(sum[16:], data, datagrams[i-1])
				s.machine.Dish(5008, rtpPacket(96, i/2, sum...))
				synctest.Wait()
			}
		}
		wantWhole(s)
		s.awaitLog("SMPTE 2022-1")
		if time.Sleep(2 * parityLook); s.machine.Dish(5006, nil) || s.machine.Dish(5008, nil) {
			t.Error("the ports are held though no parity comes")
		}
	})
	simulate(t, "a copy on another port", func(t *testing.T, s site) {
		s.start(Config{Location: sdpFile(t, "c=IN IP4 127.0.0.1\na=group:DUP a b\nm=video 5004 RTP/AVP 33\na=mid:a\nm=video 6004 RTP/AVP 33\na=mid:b")})
		for i, data := range datagrams {
			time.Sleep(10 * time.Millisecond)
			packet := rtpPacket(33, i, data...)
			if i != 50 && i < 120 {
				s.send(5004, packet)
			}
			packet[8] = 7 // its own SSRC
			s.send(6004, packet)
		}
		wantWhole(s)
		s.awaitLog("two senders are on the group")
		s.awaitLog("the sender has stopped")
	})
}

func TestAProgrammeThatIsAbsentIsNamed(t *testing.T) {
	simulate(t, "by name", func(t *testing.T, s site) {
		s.start(Config{Location: "udp://@:1234", Programme: "Physics"})
		for data := range slices.Chunk(mpegtest.Lecture(1, 3500), 1316) {
			time.Sleep(7 * mpegtest.PacketTime)
			s.send(1234, data)
		}
		s.awaitLog(`the programme \"Physics\" is not in the stream, which has 1:`)
	})
}

func TestAReceiverThatSendsOnlyStuffingIsNamed(t *testing.T) {
	simulate(t, "without a lock", func(t *testing.T, s site) {
		var m mpegtest.Muxer
		m.Plain(mpeg.NullPID, 7)
		s.start(Config{Location: "udp://@:1234"})
		for range 300 {
			time.Sleep(10 * time.Millisecond)
			s.send(1234, m.Bytes())
		}
		s.awaitLog("nothing but null packets")
	})
}

// faulty is a publisher, and a publication, that panics at the first packet.
type faulty struct{ closed *bool }

func (f faulty) Publish(protocol.StreamName, protocol.Media) (stream.Publication, error) {
	return f, nil
}
func (f faulty) Write([]stream.Heard)    { panic("a fault") }
func (f faulty) Describe(protocol.Media) {}
func (f faulty) Close()                  { *f.closed = true }

func TestAPanicEndsOnlyItsSource(t *testing.T) {
	simulate(t, "in a reader", func(t *testing.T, s site) {
		source, err := Open(Config{Location: sdpFile(t, twoTracks), Network: s.machine, Log: slog.New(slog.DiscardHandler)})
		if err != nil {
			t.Fatal(err)
		}
		closed := false
		stop := background(t.Context(), func(ctx context.Context) { err = source.Run(ctx, faulty{closed: &closed}) })
		synctest.Wait()
		s.send(5004, rtpPacket(96, 1))
		withdrawn := closed && !s.machine.Dish(5004, nil)
		if stop(); !errors.Is(err, contain.ErrPanic) || !withdrawn {
			t.Errorf("got %v; withdrawn %v", err, withdrawn)
		}
	})
}
