package integration

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"charms/integration/internal/meter"
	"charms/internal/netio"
	"charms/peer"
	"charms/protocol"
)

const (
	tsPacket = 188
	// A frame is padded to tsFramePackets, which makes a constant 1.5 Mbit/s.
	tsFramePackets, tsFrame = 40, 40 * time.Millisecond
	tsLength                = 24 * time.Second

	programPID, videoPID, audioPID, nullPID = 0x20, 0x30, 0x31, 0x1fff
)

// TestBareTSSurvivesFadesAndAKill relays a stream without sequence numbers,
// most of whose packets repeat. Datagrams of 1472 bytes cut its packets anywhere.
func TestBareTSSurvivesFadesAndAKill(t *testing.T) {
	for _, size := range []int{7 * tsPacket, 1472} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			t.Parallel()
			inWorld(t, uint64(size), meter.Source{}, func(w *world) { relayBareTS(w, size) })
		})
	}
}

func relayBareTS(w *world, size int) {
	fromDish := func(c *peer.Config) { c.Sources[0].Location = fmt.Sprint("udp://127.0.0.1:", dishPort) }
	sent := slices.Collect(slices.Chunk(transportStream(uint64(size)), size))
	sent = sent[:len(sent)-1] // the last may be short

	w.relayer("early", behindNAT, fromDish)
	began := time.Now()
	until := func(at time.Duration) { time.Sleep(time.Until(began.Add(at))) }
	w.broadcastBare(sent)
	time.Sleep(1234 * time.Millisecond)
	w.relayer("late", behindNAT, fromDish)
	time.Sleep(2 * time.Second)
	box := new(setTopBox)
	room := w.host("room", behindNAT, func(c *peer.Config) {
		c.Out, box.Network, c.Network = "udp://"+playerAddr.String(), c.Network, box
	})
	main, backup := w.feeder(room, protocol.Main), w.feeder(room, protocol.Backup)
	until(7 * time.Second)
	before := len(box.datagrams())
	if before == 0 {
		w.Fatal("the host plays nothing")
	}

	w.fade(main, 150*time.Millisecond)
	until(10 * time.Second)
	w.fade(backup, 700*time.Millisecond)
	until(13 * time.Second)
	w.fade(main, 2*time.Second)
	until(18 * time.Second)
	w.kill(w.feeder(room, protocol.Main))
	until(tsLength + 3*time.Second)

	// The host joined on the way. A datagram with a clock occurs once, and tells where.
	got := box.datagrams()
	clock := slices.IndexFunc(got, func(d []byte) bool { return bytes.Contains(d, clockMark()) })
	if clock < 0 || clock >= before {
		w.Fatalf("no clock in the %d datagrams before the first fade", before)
	}
	first := slices.IndexFunc(sent, func(d []byte) bool { return bytes.Equal(d, got[clock]) }) - clock
	if first < 0 {
		w.Fatal("the output begins with datagrams that were not sent")
	}
	for i, want := range sent[first:] {
		if i == len(got) || !bytes.Equal(got[i], want) {
			w.Fatalf("the output differs from the source at %v; it has %d datagrams of %d",
				tsLength*time.Duration(first+i)/time.Duration(len(sent)), len(got), len(sent)-first)
		}
	}
	if extra := len(got) - len(sent[first:]); extra > 0 {
		w.Errorf("%d datagrams follow the end of the source", extra)
	}
}

// broadcastBare spreads the datagrams evenly over tsLength.
func (w *world) broadcastBare(datagrams [][]byte) {
	w.start(func(ctx context.Context) error {
		for _, datagram := range datagrams {
			for _, dish := range w.living(func(n *worldNode) bool { return n.isDish() && (n.hears == nil || n.hears()) }) {
				dish.machine.Dish(dishPort, datagram)
			}
			select {
			case <-time.After(tsLength / time.Duration(len(datagrams))):
			case <-ctx.Done():
				return nil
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

// clockMark ends the adaptation field of a video packet with a PCR, and begins its PES header.
func clockMark() []byte { return []byte{0x7e, 0, 0, 0, 1, 0xe0} }

// transportStream returns tsLength of H.264 and AAC whose frames are filler, among tables and null packets.
func transportStream(seed uint64) []byte {
	random := rand.New(rand.NewPCG(seed, 0))
	var m tsMuxer
	for frame := range int(tsLength / tsFrame) {
		ticks, flags, slice := frame*3600, byte(0x10), byte(0x41)
		if frame%25 == 0 {
			flags, slice = 0x50, 0x65 // random access, and an IDR picture
		}
		if frame%5 == 0 {
			m.tables()
		}
		pcr := []byte{flags, byte(ticks >> 25), byte(ticks >> 17), byte(ticks >> 9), byte(ticks >> 1), 0x7e, 0}
		m.packet(videoPID, pcr, append(pesHeader(0xe0, ticks), 0, 0, 1, slice))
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

// tables writes a PAT and a PMT. Their checksums are filler, which the relay does not read.
func (m *tsMuxer) tables() {
	m.packet(0, nil, []byte{0, 0, 0xb0, 13, 0, 1, 0xc1, 0, 0, 0, 1, 0xe0, programPID})
	m.packet(programPID, nil, []byte{
		0, 2, 0xb0, 23, 0, 1, 0xc1, 0, 0, 0xe0, videoPID, 0xf0, 0,
		0x1b, 0xe0, videoPID, 0xf0, 0,
		0x0f, 0xe0, audioPID, 0xf0, 0,
	})
}
