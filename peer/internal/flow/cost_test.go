package flow

import (
	"testing"
	"time"

	"charms/peer/internal/envelope"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// dishWith returns a dish that feeds hosts, which stay alive as long as answer is called.
func dishWith(t *testing.T, hosts int) (b *bench, answer func()) {
	b = newBench(true)
	var sends []func([]byte)
	for id := range protocol.SessionID(hosts) {
		sends = append(sends, b.attach(t, id+1, protocol.SideRelayer))
	}
	padding := []byte{byte(envelope.KindPadding)}
	return b, func() {
		for _, send := range sends {
			send(padding)
		}
	}
}

func TestAPictureLeavesInOneCallWithoutAllocation(t *testing.T) {
	const hosts = 10
	b, answer := dishWith(t, hosts)
	picture, data := make([]stream.Heard, 15), make([]byte, 1100)
	data[1] = 0x80
	var id stream.ID
	write := func() {
		for i := range picture {
			id++
			picture[i].Packet = stream.Packet{Data: data, ID: id}
		}
		b.Write(picture, b.now)
		b.step()
		answer()
		b.wait(40 * ms)
	}
	for range 400 {
		write()
	}
	*b.wire = wire{}
	if allocations := testing.AllocsPerRun(99, write); allocations > 0 || b.wire.calls != 100 || b.wire.runs != 100*hosts {
		t.Errorf("100 pictures took %d calls, %d runs and %.0f allocations each", b.wire.calls, b.wire.runs, allocations)
	}
}

func TestVideoIsKeptBackOnlyWhereThatHelps(t *testing.T) {
	for name, c := range map[string]struct {
		hosts   int
		spacing time.Duration
		// marker is how many packets make a picture, or 0.
		marker, perSend int
	}{
		"a burst":          {gatherHosts, 50 * time.Microsecond, 10, 10},
		"evenly paced":     {gatherHosts, 2660 * time.Microsecond, 0, 4},
		"too slow to gain": {gatherHosts, 11 * ms, 0, 1},
		"few hosts":        {gatherHosts - 1, 2660 * time.Microsecond, 0, 1},
	} {
		b, answer := dishWith(t, c.hosts)
		b.wait(2 * time.Second) // the links have tried their MTU
		answer()
		data := make([]byte, 200)
		for i := range 120 {
			if i == 40 {
				*b.wire, b.steps = wire{}, 0
			}
			data[1] = 0
			if c.marker > 0 && i%c.marker == c.marker-1 {
				data[1] = 0x80
			}
			b.Write([]stream.Heard{{Packet: stream.Packet{Data: data, ID: stream.ID(i + 1)}}}, b.now)
			b.step()
			b.wait(c.spacing)
		}
		if b.wire.calls != 80/c.perSend || b.steps > 0 {
			t.Errorf("%s: 80 packets took %d sends and %d timers, want %d sends", name, b.wire.calls, b.steps, 80/c.perSend)
		}
	}
}

func TestWaitsDoNotAddUpDownTheTree(t *testing.T) {
	for held, want := range map[time.Duration]time.Duration{0: gatherWait, 6 * ms: gatherWait - 6*ms, 20 * ms: 0} {
		b := newBench(false)
		for id := range protocol.SessionID(gatherHosts) {
			b.attach(t, id+2, protocol.SideRelayer)
		}
		send := b.attach(t, 1, protocol.SideHost)
		for i := range 4 {
			m := envelope.Media{Index: uint32(i), ID: stream.ID(i + 1), Prev: stream.ID(i), Size: 100, Parts: 1, Payload: make([]byte, 100), Timed: true}
			if i < 3 {
				m.Payload[1] = 0x80
			} else {
				m.Held = held
			}
			send(m.Append(nil))
		}
		waited := time.Duration(0)
		for ; b.Standing(b.now).RelayedBytes < 4*100*gatherHosts; waited += ms {
			b.wait(ms + time.Nanosecond)
		}
		if waited != want {
			t.Errorf("a packet that was kept back for %v waited %v more, want %v", held, waited, want)
		}
	}
}

func TestAHostTakesPacketsWithoutAllocationOrTimers(t *testing.T) {
	b := newBench(false)
	send := b.attach(t, 1, protocol.SideHost)
	m, frame := envelope.Media{ID: 1, Size: 1100, Parts: 1, Payload: make([]byte, 1100)}, make([]byte, 1100+envelope.MediaHeaderSize)
	take := func() {
		send(m.Append(frame[:0]))
		m.Index, m.Prev, m.ID = m.Index+1, m.ID, m.ID+1
		b.wait(3 * ms)
	}
	for range 5000 {
		take()
	}
	b.steps = 0
	allocations := testing.AllocsPerRun(999, take)
	if packets := b.Standing(b.now).Packets; allocations > 0 || packets != 6000 || b.steps > 20 {
		t.Errorf("%d packets taken, with %.0f allocations each and %d timers in all", packets, allocations, b.steps)
	}
}
