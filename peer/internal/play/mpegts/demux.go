package mpegts

import (
	"encoding/binary"
	"slices"
	"time"

	"charms/peer/internal/play/rtptime"
)

// maxPES is above any picture of a stream that a classroom can receive.
const maxPES = 4 << 20

// PES is one packet of an elementary stream.
type PES struct {
	// Data is valid during the call that it is passed to.
	Data []byte
	// Time is the presentation time, unwrapped; Timed is unset where there is none.
	Time  time.Duration
	Timed bool
	// Gap says that something was lost since the last PES.
	Gap bool
}

// Demuxer takes the first programme of a transport stream apart.
type Demuxer struct {
	// Choose is told the elements whenever they change, and returns a receiver
	// for each PID that is wanted.
	Choose func([]Element) map[uint16]func(PES)

	tables  tables
	streams map[uint16]*assembly
	clock   int64 // the latest timestamp, unwrapped
}

// assembly collects one PID's current PES packet.
type assembly struct {
	receive func(PES)
	data    []byte
	counter byte
	counted bool
	gap     bool
}

// Write takes whole TS packets.
func (d *Demuxer) Write(packets []byte) {
	for packet := range slices.Chunk(packets, PacketSize) {
		h := parseHeader(packet)
		if d.tables.add(h, packet) {
			d.streams = map[uint16]*assembly{}
			for pid, receive := range d.Choose(d.tables.elements) {
				d.streams[pid] = &assembly{receive: receive}
			}
		}
		if a := d.streams[h.pid]; a != nil && h.payload != nil {
			d.add(a, h)
		}
	}
}

// Lose says that packets are missing, which their four-bit counters may not show.
func (d *Demuxer) Lose() {
	for _, a := range d.streams {
		a.data, a.gap = a.data[:0], true
	}
}

func (d *Demuxer) add(a *assembly, h header) {
	step := (h.counter - a.counter) & 0x0f
	if a.counted && step == 0 && !h.start {
		return // a packet may be sent twice
	}
	if a.counted && step != 1 || len(a.data) > maxPES {
		a.data, a.gap = a.data[:0], true
	}
	a.counter, a.counted = h.counter, true
	if h.start {
		d.finish(a)
	} else if len(a.data) == 0 {
		return
	}
	a.data = append(a.data, h.payload...)
	if len(a.data) >= 6 {
		if size := 6 + int(binary.BigEndian.Uint16(a.data[4:])); size > 6 && len(a.data) >= size {
			a.data = a.data[:size]
			d.finish(a)
		}
	}
}

func (d *Demuxer) finish(a *assembly) {
	const head = 9
	data := a.data
	a.data = a.data[:0]
	if len(data) < head || string(data[:3]) != "\x00\x00\x01" || len(data) < head+int(data[8]) {
		return
	}
	pes := PES{Data: data[head+int(data[8]):], Gap: a.gap, Timed: data[7]&0x80 != 0 && data[8] >= 5}
	if pes.Timed {
		b := data[head:]
		stamp := int64(b[0]>>1&7)<<30 | int64(b[1])<<22 | int64(b[2]>>1)<<15 | int64(b[3])<<7 | int64(b[4]>>1)
		d.clock += (stamp - d.clock) << 31 >> 31 // the nearest value with these 33 bits
		pes.Time = rtptime.Duration(d.clock, clockRate)
	}
	a.gap = false
	a.receive(pes)
}
