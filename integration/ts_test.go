package integration

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"charms/integration/internal/meter"
	"charms/internal/netio"
	"charms/internal/when"
	"charms/peer"
	"charms/protocol"
)

const (
	tsPacket = 188
	// A frame is padded to tsFramePackets, which makes a constant 1.5 Mbit/s.
	tsFramePackets, tsFrame = 40, 40 * time.Millisecond
	tsLength                = 24 * time.Second

	programPID, videoPID, audioPID, nullPID = 0x20, 0x30, 0x31, 0x1fff
	insertedPID                             = 0x12
)

// receiver is a way in which a dish's receiver passes the transport stream on.
type receiver struct {
	size        int // of its datagrams
	rtp, strips bool
	// skips is how many packets its first datagram leaves out, and pads how many bytes follow each packet.
	skips, pads int
	// rewrites has it send a PAT of its own, and inserts another table among the packets.
	rewrites, inserts bool
	late              time.Duration
}

// TestTSSurvivesFadesAndAKill relays a stream most of whose packets repeat, from
// two receivers that differ. Datagrams of 1472 bytes cut its packets anywhere.
func TestTSSurvivesFadesAndAKill(t *testing.T) {
	for i, pair := range [][2]receiver{
		{{size: 7 * tsPacket}, {size: 1472}},
		{{size: 7 * tsPacket, rtp: true}, {size: 5 * tsPacket, strips: true}},
		{{size: 7 * 204, pads: 16, rewrites: true}, {size: 7 * tsPacket, rtp: true, skips: 3, late: 800 * time.Millisecond}},
		{{size: 7 * tsPacket, strips: true, late: 800 * time.Millisecond}, {size: 7 * 192, pads: 4, rewrites: true, inserts: true}},
	} {
		t.Run(fmt.Sprint(pair), func(t *testing.T) {
			t.Parallel()
			inWorld(t, uint64(i), meter.Source{}, func(w *world) { relayTS(w, transportStream(uint64(i)), pair) })
		})
	}
}

func relayTS(w *world, sent []byte, receivers [2]receiver) {
	fromDish := func(c *peer.Config) { c.Sources[0].Location = fmt.Sprint("udp://127.0.0.1:", dishPort) }
	early := w.relayer("early", behindNAT, fromDish)
	began := time.Now()
	until := func(at time.Duration) { time.Sleep(time.Until(began.Add(at))) }
	w.broadcastTS(sent, receivers[0], func(n *worldNode) bool { return n == early })
	w.broadcastTS(sent, receivers[1], func(n *worldNode) bool { return n != early })
	time.Sleep(1234 * time.Millisecond)
	w.relayer("late", behindNAT, fromDish)
	time.Sleep(2 * time.Second)
	box := new(setTopBox)
	room := w.host("room", behindNAT, func(c *peer.Config) {
		c.Out, box.Network, c.Network = "udp://"+playerAddr.String(), c.Network, box
	})
	main, backup := w.feeder(room, protocol.Main), w.feeder(room, protocol.Backup)
	until(7 * time.Second)
	if len(box.datagrams()) == 0 {
		w.Fatal("the host plays nothing")
	}

	w.fade(main, 150*time.Millisecond)
	until(10 * time.Second)
	w.fade(backup, 700*time.Millisecond)
	until(13 * time.Second)
	w.fade(main, 2*time.Second)
	until(16 * time.Second)
	w.rain(w.feeder(room, protocol.Main), time.Second)
	until(19 * time.Second)
	w.kill(w.feeder(room, protocol.Main))
	until(tsLength + 3*time.Second)

	// The host joined on the way, and the last datagram of a receiver is never full.
	got, all := contentOf(slices.Concat(box.datagrams()...)), contentOf(sent)
	first := bytes.Index(all, got[:100*tsPacket])
	if first < 0 {
		w.Fatal("the output begins with packets that were not sent")
	}
	for at := 0; first+at < len(all)-20*tsPacket; at += tsPacket {
		if at == len(got) || !bytes.Equal(got[at:][:tsPacket], all[first+at:][:tsPacket]) {
			w.Fatalf("the output differs from the source at about %v", tsLength*time.Duration(first+at)/time.Duration(len(all)))
		}
	}
	if slices.ContainsFunc(box.datagrams(), func(d []byte) bool { return len(d) > 7*tsPacket || len(d)%tsPacket != 0 }) {
		w.Error("a datagram is not what set-top boxes take")
	}
}

func isNull(packet []byte) bool { return packet[1] == 0x1f && packet[2] == 0xff }

func isPAT(packet []byte) bool { return packet[1]&0x1f == 0 && packet[2] == 0 }

func withoutNulls(ts []byte) []byte {
	return slices.Concat(slices.DeleteFunc(slices.Collect(slices.Chunk(ts, tsPacket)), isNull)...)
}

// contentOf leaves out the null packets and inserted tables, and blanks the PATs, which receivers rewrite.
func contentOf(ts []byte) (kept []byte) {
	for packet := range slices.Chunk(withoutNulls(ts), tsPacket) {
		if packet[2] == insertedPID {
			continue
		}
		if isPAT(packet) {
			packet = make([]byte, tsPacket)
		}
		kept = append(kept, packet...)
	}
	return kept
}

// broadcastTS sends the stream at its pace to some dishes, through a receiver.
func (w *world) broadcastTS(ts []byte, r receiver, to func(*worldNode) bool) {
	w.start(func(ctx context.Context) error {
		var waiting []byte
		var sequence uint16
		var own tsMuxer
		var passed int
		_ = when.Sleep(ctx, r.late+time.Duration(r.skips)*tsFrame/tsFramePackets) // the loop ends with ctx
		for packet := range slices.Chunk(ts[r.skips*tsPacket:], tsPacket) {
			if when.Sleep(ctx, tsFrame/tsFramePackets) != nil {
				break
			}
			if r.rewrites && isPAT(packet) {
				own.section(0, 0, 0xb0, 13, 0, 77, 0xc3, 0, 0, 0, 1, 0xe0, programPID)
				packet = bytes.Clone(own.Next(tsPacket))
			}
			if passed++; r.inserts && passed%37 == 0 {
				own.packet(insertedPID, nil, nil)
				waiting = append(append(waiting, own.Next(tsPacket)...), make([]byte, r.pads)...)
			}
			if !r.strips || !isNull(packet) {
				waiting = append(append(waiting, packet...), make([]byte, r.pads)...)
			}
			if len(waiting) < r.size {
				continue
			}
			var datagram []byte
			if sequence++; r.rtp {
				datagram = []byte{0x80, 33, byte(sequence >> 8), byte(sequence), 0, 0, 0, 0, 0, 0, 0, 1}
			}
			datagram, waiting = append(datagram, waiting[:r.size]...), waiting[r.size:]
			for _, dish := range w.living(func(n *worldNode) bool { return n.isDish() && to(n) && (n.hears == nil || n.hears()) }) {
				dish.machine.Dish(dishPort, datagram)
			}
		}
		return nil
	})
}

// fade keeps the stream from a dish for a while.
func (w *world) fade(dish *worldNode, length time.Duration) {
	over := time.Now().Add(length)
	w.mu.Lock()
	defer w.mu.Unlock()
	dish.hears = func() bool { return time.Now().After(over) }
}

// rain keeps a fifth of the datagrams from a dish for a while.
func (w *world) rain(dish *worldNode, length time.Duration) {
	over, random := time.Now().Add(length), rand.New(rand.NewPCG(uint64(time.Now().UnixNano()), 0))
	w.mu.Lock()
	defer w.mu.Unlock()
	dish.hears = func() bool { return time.Now().After(over) || random.IntN(5) > 0 }
}

// setTopBox is a host's network, and keeps what is sent to playerAddr.
type setTopBox struct {
	netio.Network

	mu  sync.Mutex
	got [][]byte
}

func (b *setTopBox) datagrams() [][]byte {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Clone(b.got)
}

func (b *setTopBox) ListenUDP(local netip.AddrPort, options netio.Options) (netio.PacketConn, error) {
	conn, err := b.Network.ListenUDP(local, options)
	if err != nil || local.Addr() != playerAddr.Addr() {
		return conn, err
	}
	return setTopCable{conn, b}, nil
}

type setTopCable struct {
	netio.PacketConn
	box *setTopBox
}

func (c setTopCable) WriteBatch(batch []netio.Datagram) error {
	c.box.mu.Lock()
	defer c.box.mu.Unlock()
	for _, d := range batch {
		for datagram := range d.Segments() {
			c.box.got = append(c.box.got, bytes.Clone(datagram))
		}
	}
	return nil
}

// transportStream returns tsLength of H.264 and AAC whose frames are filler, among tables and null packets.
func transportStream(seed uint64) []byte {
	random := rand.New(rand.NewPCG(seed, 0))
	var m tsMuxer
	for frame := range int(tsLength / tsFrame) {
		ticks, flags, units := frame*3600, byte(0x10), []byte{0, 0, 1, 0x41}
		if frame%25 == 0 {
			flags, units = 0x50, []byte{0, 0, 1, 0x67, 1, 0, 0, 1, 0x68, 1, 0, 0, 1, 0x65} // random access: SPS, PPS, IDR picture
		}
		if frame%5 == 0 {
			m.tables()
		}
		pcr := []byte{flags, byte(ticks >> 25), byte(ticks >> 17), byte(ticks >> 9), byte(ticks >> 1), 0x7e, 0}
		m.packet(videoPID, pcr, append(pesHeader(0xe0, ticks), units...))
		for range random.IntN(30) {
			m.packet(videoPID, nil, nil)
		}
		m.packet(audioPID, nil, pesHeader(0xc0, ticks))
		m.packet(audioPID, nil, nil)
		for m.Len() < (frame+1)*tsFramePackets*tsPacket {
			m.packet(nullPID, nil, nil)
		}
	}
	return m.Bytes()
}

func pesHeader(streamID byte, ticks int) []byte {
	return []byte{0, 0, 1, streamID, 0, 0, 0x80, 0x80, 5, 0x21, byte(ticks >> 22), byte(ticks>>14) | 1, byte(ticks >> 7), byte(ticks<<1) | 1}
}

// tsMuxer writes TS packets with their continuity counters.
type tsMuxer struct {
	bytes.Buffer
	counters [nullPID + 1]byte
}

// packet starts a unit if it is given a payload, and is filler otherwise.
func (m *tsMuxer) packet(pid uint16, adaptation, payload []byte) {
	p := []byte{0x47, byte(pid >> 8), byte(pid), 0x10 | m.counters[pid]&0x0f}
	if payload != nil {
		p[1] |= 0x40
	}
	if adaptation != nil {
		p[3] |= 0x20
		p = append(append(p, byte(len(adaptation))), adaptation...)
	}
	if pid != nullPID {
		m.counters[pid]++
	}
	m.Write(slices.Concat(p, payload, bytes.Repeat([]byte{0xff}, tsPacket))[:tsPacket])
}

// tables writes a PAT and a PMT.
func (m *tsMuxer) tables() {
	m.section(0, 0, 0xb0, 13, 0, 1, 0xc1, 0, 0, 0, 1, 0xe0, programPID)
	m.section(programPID, 2, 0xb0, 23, 0, 1, 0xc1, 0, 0, 0xe0, videoPID, 0xf0, 0,
		0x1b, 0xe0, videoPID, 0xf0, 0,
		0x0f, 0xe0, audioPID, 0xf0, 0)
}

func (m *tsMuxer) section(pid uint16, section ...byte) {
	sum := ^uint32(0)
	for _, b := range section {
		sum ^= uint32(b) << 24
		for range 8 {
			sum = sum<<1 ^ 0x04c11db7*(sum>>31)
		}
	}
	m.packet(pid, nil, binary.BigEndian.AppendUint32(append([]byte{0}, section...), sum))
}
