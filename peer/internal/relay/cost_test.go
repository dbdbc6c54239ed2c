package relay

import (
	"testing"
	"testing/synctest"
	"time"

	"charms/peer/internal/envelope"
	"charms/peer/internal/stream"
	"charms/protocol"
)

func TestAPictureLeavesInOneCallWithoutAllocation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const hosts = 10
		e, w := New(Config{Latency: time.Second}), &discard{}
		publication, _ := e.Publish(lecture, testMedia)
		for id := range protocol.SessionID(hosts) {
			attached(t, e, id+1, protocol.SideRelayer, w)
		}
		picture, data := make([]stream.Heard, 15), make([]byte, 1100)
		data[1] = 0x80
		var id stream.ID
		write := func() {
			for i := range picture {
				id++
				picture[i].Packet = stream.Packet{Data: data, ID: id}
			}
			publication.Write(picture)
			time.Sleep(40 * ms)
		}
		for range 400 {
			write()
		}
		*w = discard{}
		if allocations := testing.AllocsPerRun(99, write); allocations > 0 || w.calls != 100 || w.runs != 100*hosts {
			t.Errorf("100 pictures took %d calls, %d runs and %.0f allocations each", w.calls, w.runs, allocations)
		}
	})
}

func TestPacketsWaitForThePictureOnlyWhereThatHelps(t *testing.T) {
	for spacing, wantCalls := range map[time.Duration]int{50 * time.Microsecond: 1, 3 * ms: 10} {
		synctest.Test(t, func(t *testing.T) {
			e, w := New(Config{Latency: time.Second}), &discard{}
			publication, _ := e.Publish(lecture, testMedia)
			for id := range protocol.SessionID(gatherHosts) {
				attached(t, e, id+1, protocol.SideRelayer, w)
			}
			data := make([]byte, 1000)
			for i := range 20 {
				if data[1] = 0; i%10 == 9 {
					data[1] = 0x80
				} else if i == 10 {
					*w = discard{}
				}
				publication.Write([]stream.Heard{{Packet: stream.Packet{Data: data, ID: stream.ID(i + 1)}}})
				time.Sleep(spacing)
			}
			if w.calls != wantCalls { // no timer runs, so only what did not wait has gone
				t.Errorf("ten packets %v apart took %d calls, want %d", spacing, w.calls, wantCalls)
			}
		})
	}
}

func TestAHostTakesPacketsWithoutAllocation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e := New(Config{Latency: time.Second})
		send := attached(t, e, 1, protocol.SideHost, &discard{})
		reader := e.Read(lecture, stream.LiveEdge)
		m, frame := envelope.Media{ID: 1, Size: 1100, Parts: 1, Payload: make([]byte, 1100)}, make([]byte, 1100+envelope.MediaHeaderSize)
		read := 0
		take := func() {
			send(m.Append(frame[:0]))
			m.Index, m.Prev, m.ID = m.Index+1, m.ID, m.ID+1
			packets, _ := reader.Read(t.Context())
			read += len(packets)
			time.Sleep(3 * ms)
		}
		for range 5000 {
			take()
		}
		if allocations := testing.AllocsPerRun(999, take); allocations > 0 || read != 6000 {
			t.Errorf("%d packets read, with %.0f allocations each", read, allocations)
		}
	})
}

func TestOneTickAHeartbeatServesAllHosts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const hosts, spacing, packets = 20, 2 * ms, 1000
		e, w := New(Config{Latency: time.Second}), &discard{}
		publication, _ := e.Publish(lecture, testMedia)
		ticks := 0
		for i := range 2 * packets {
			if i < hosts { // each joins at another moment
				attached(t, e, protocol.SessionID(i+1), protocol.SideRelayer, w)
			} else if i == packets {
				ticks = 0
			}
			publication.Write([]stream.Heard{{Packet: stream.Packet{Data: make([]byte, 1000), ID: stream.ID(i + 1)}}})
			for next := time.Now().Add(spacing); time.Now().Before(next); {
				select {
				case <-e.timer.C:
					ticks++
					e.tick()
				case <-time.After(time.Until(next)):
				}
			}
		}
		if most := int(2 * packets * spacing / heartbeat); ticks == 0 || ticks > most {
			t.Errorf("%d ticks, want at most %d", ticks, most)
		}
	})
}
