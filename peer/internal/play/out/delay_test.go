package out

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"charms/peer/internal/play/playtest"
	"charms/peer/internal/stream"
)

func TestEveryPacketLeavesAtTheDelayAfterItWasDue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const delay, count, pace = 400 * time.Millisecond, 4000, 5000500 * time.Nanosecond // 100 ppm slow
		start, random := time.Now(), rand.New(rand.NewPCG(1, 2))
		r := playtest.Recording{Media: playtest.Clip(0, 1).Media}
		var came [2]time.Duration
		for i := range count {
			// Each lane waits for its own repairs, and one of them takes longer than the delay.
			due, lane := time.Duration(i)*pace, i%2
			if random.IntN(20) == 0 {
				came[lane] = max(came[lane], due+time.Duration(random.Int64N(int64(300*time.Millisecond))))
			}
			if came[lane] = max(came[lane], due); i == 2000 {
				came[lane] = due + 2*delay
			}
			r.Packets = append(r.Packets, stream.Packet{
				Lane: stream.MediaLane(lane), Data: binary.BigEndian.AppendUint16(nil, uint16(i)), At: playtest.Epoch.Add(came[lane]), Due: start.Add(due),
			})
		}
		arrivals := slices.Clone(r.Packets)
		slices.SortStableFunc(r.Packets, func(a, b stream.Packet) int { return a.At.Compare(b.At) })
		library := playtest.NewLibrary()
		s := library.Publish("lecture", r.Media)
		source, _ := library.Open(t.Context(), "lecture", stream.LiveEdge)
		go func() {
			r.Play(t.Context(), s)
			library.Publish("lecture", r.Media) // ends it, with packets still held
		}()

		reader, got := &delayed{Reader: source, delay: delay}, 0
		for {
			packets, err := reader.Read(t.Context())
			if errors.Is(err, stream.ErrEnded) {
				break
			}
			for _, p := range packets {
				original := arrivals[binary.BigEndian.Uint16(p.Data)]
				if got++; time.Since(start) != max(original.Due.Sub(start)+delay, original.At.Sub(playtest.Epoch)) {
					t.Fatalf("a packet due at %v left at %v", original.Due.Sub(start), time.Since(start))
				}
			}
		}
		if got != count || reader.held != 0 {
			t.Errorf("%d of %d packets left, and %d bytes are held", got, count, reader.held)
		}
	})
}

func TestAPlayerIsLedAcrossALongThinning(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, Config{URL: "rtp://127.0.0.1:7000"})
		packet := func(seq uint16, thinned bool) stream.Packet {
			return stream.Packet{Data: []byte{0x80, 96, byte(seq >> 8), byte(seq), 12: 1}, Thinned: thinned}
		}
		r.send(playtest.Clip(0, 1).Media, packet(65000, false), packet(100, true), packet(6000, true), packet(30000, false))
		var got []uint16
		for _, data := range r.sent[7000] {
			got = append(got, binary.BigEndian.Uint16(data[2:]))
		}
		if want := []uint16{65000, 100, 2600, 5100, 6000, 30000}; !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	})
}
