package out

import (
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"charms/internal/when"
	"charms/peer/internal/play/playtest"
	"charms/peer/internal/stream"
)

func TestEveryPacketLeavesAtTheDelayAfterItWasDue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const delay, count, pace = 400 * time.Millisecond, 4000, 5 * time.Millisecond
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

// driftingSource sends a packet at each step of its own clock. One in twenty waits for a repair.
type driftingSource struct {
	stream.Reader
	start  time.Time
	step   time.Duration
	random *rand.Rand
	count  uint32
	next   stream.Packet
}

func (s *driftingSource) sent(number uint32) time.Time {
	return s.start.Add(time.Duration(number) * s.step)
}

func (s *driftingSource) Read(ctx context.Context) ([]stream.Packet, error) {
	if s.next.Data == nil {
		due := s.sent(s.count)
		s.next = stream.Packet{Data: binary.BigEndian.AppendUint32(nil, s.count), At: due, Due: due}
		if s.count++; s.random.IntN(20) == 0 {
			s.next.At = due.Add(time.Duration(s.random.Int64N(int64(300 * time.Millisecond))))
		}
	}
	if err := when.Sleep(ctx, time.Until(s.next.At)); err != nil {
		return nil, err
	}
	packets := []stream.Packet{s.next}
	s.next = stream.Packet{}
	return packets, nil
}

// In four hours such a clock parts from ours by more than three times the delay.
func TestTheOutputFollowsASourceWhoseClockIsOff(t *testing.T) {
	const delay, step = 400 * time.Millisecond, 250 * time.Millisecond
	for _, ppm := range []int{-100, 100} {
		synctest.Test(t, func(t *testing.T) {
			source := &driftingSource{start: time.Now(), step: step + step*time.Duration(ppm)/1e6, random: rand.New(rand.NewPCG(1, 2))}
			reader := &delayed{Reader: source, delay: delay}
			for want := uint32(0); time.Since(source.start) < 4*time.Hour; want++ {
				packets, err := reader.Read(t.Context())
				if err != nil || len(packets) != 1 || binary.BigEndian.Uint32(packets[0].Data) != want {
					t.Fatalf("%d ppm: got %v, %v, want packet %d alone", ppm, packets, err, want)
				}
				if took := time.Since(source.sent(want)); took != delay {
					t.Fatalf("%d ppm: after %v the delay is %v", ppm, time.Since(source.start), took)
				}
			}
		})
	}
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
