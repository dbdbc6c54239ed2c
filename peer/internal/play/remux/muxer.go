package remux

import (
	"encoding/binary"
	"slices"
	"time"

	"charms/peer/internal/mpeg"
	"charms/peer/internal/play/frames"
	"charms/peer/internal/play/rtptime"
)

const (
	mapPID, firstPID mpeg.PID = 0x1000, 0x100
	// tablesEvery is well within the half second that DVB allows.
	tablesEvery = 200 * time.Millisecond
	// headroom keeps the first timestamps, which may lie before the first packet's, positive.
	headroom = 20 * time.Second

	payloadSize              = mpeg.PacketSize - 4
	flagDiscontinuity        = 0x80
	flagRandomAccess, hasPCR = 0x40, 0x10
)

// codings holds what ISO 13818-1, and ETSI for Opus, give each codec.
var codings = map[frames.Codec]struct {
	streamType, streamID byte
	descriptors          string
	delimiter            string // starts each picture
}{
	frames.H264:      {streamType: 0x1b, streamID: 0xe0, delimiter: "\x00\x00\x00\x01\x09\xf0"},
	frames.H265:      {streamType: 0x24, streamID: 0xe0, delimiter: "\x00\x00\x00\x01\x46\x01\x50"},
	frames.AAC:       {streamType: 0x0f, streamID: 0xc0},
	frames.MPEGAudio: {streamType: 0x04, streamID: 0xc0}, // MPEG-2's includes MPEG-1's
	frames.Opus:      {streamType: 0x06, streamID: 0xbd, descriptors: "\x05\x04Opus\x7f\x02\x80\x02"},
}

// muxer writes one programme. It is our own because mediacommon's writes a PCR
// only with every third picture, and refuses MPEG audio below 32 kHz.
type muxer struct {
	codecs   []frames.Codec // of each PID from firstPID on; the first carries the clock
	tables   []byte
	counters map[mpeg.PID]uint8 // the next
	tablesAt time.Duration
	pes      []byte
	out      []byte
}

func newMuxer(codecs []frames.Codec) *muxer {
	const programme = 1
	word := func(b []byte, high uint16, low int) []byte { return binary.BigEndian.AppendUint16(b, high|uint16(low)) }
	elements := word(word(nil, 0xe000, int(firstPID)), 0xf000, 0)
	for i, codec := range codecs {
		coding := codings[codec]
		elements = word(word(append(elements, coding.streamType), 0xe000, int(firstPID)+i), 0xf000, len(coding.descriptors))
		elements = append(elements, coding.descriptors...)
	}
	tables := mpeg.NewSection(mpeg.TablePAT, 1, 0, word(word(nil, 0, programme), 0xe000, int(mapPID))).AppendPackets(nil, mpeg.PATPID)
	// Players read a PMT again only if its version changes, so that follows its content.
	version := uint8(mpeg.Checksum(elements) % 32)
	tables = mpeg.NewSection(mpeg.TablePMT, programme, version, elements).AppendPackets(tables, mapPID)
	return &muxer{codecs: codecs, tables: tables, counters: map[mpeg.PID]uint8{}, tablesAt: -headroom}
}

func (m *muxer) writeTables() {
	for p := range mpeg.Packets(m.tables) {
		p.SetCounter(m.counters[p.PID()])
		m.counters[p.PID()]++
	}
	m.out = append(m.out, m.tables...)
}

// writeClock writes a packet that holds only a PCR, after the tables if they are due.
func (m *muxer) writeClock(now time.Duration, jumps bool) {
	if (now - m.tablesAt).Abs() >= tablesEvery {
		m.tablesAt = now
		m.writeTables()
	}
	flags := byte(hasPCR)
	if jumps {
		flags |= flagDiscontinuity
	}
	ticks := uint64(rtptime.Ticks(now+headroom, 300*mpeg.ClockRate))
	field := binary.BigEndian.AppendUint64([]byte{flags}, ticks/300<<31|0x3f<<25|ticks%300<<16)
	m.writePacket(firstPID, false, field[:7], nil)
}

func (m *muxer) writeFrame(f frames.Frame) {
	coding := codings[f.Format.Codec]
	pes := append(m.pes[:0], 0, 0, 1, coding.streamID, 0, 0, 0x84)
	if f.DTS < f.PTS {
		pes = appendStamp(appendStamp(append(pes, 0xc0, 10), 3, f.PTS), 1, f.DTS)
	} else {
		pes = appendStamp(append(pes, 0x80, 5), 2, f.PTS)
	}
	pes = appendCoded(append(pes, coding.delimiter...), f)
	if length := len(pes) - 6; length <= 0xffff { // a longer picture lasts until the next
		binary.BigEndian.PutUint16(pes[4:], uint16(length))
	}
	m.pes = pes

	var field []byte
	if f.Key {
		m.writeTables()
		field = []byte{flagRandomAccess}
	}
	pid := firstPID + mpeg.PID(slices.Index(m.codecs, f.Format.Codec))
	for start := true; len(pes) > 0; start, field = false, nil {
		pes = m.writePacket(pid, start, field, pes)
	}
}

func appendStamp(pes []byte, prefix byte, at time.Duration) []byte {
	t := rtptime.Ticks(at+headroom, mpeg.ClockRate)
	return append(pes, prefix<<4|byte(t>>29)&0x0e|1, byte(t>>22), byte(t>>14)|1, byte(t>>7), byte(t<<1)|1)
}

// appendCoded appends a frame in the form that TS gives its codec.
func appendCoded(pes []byte, f frames.Frame) []byte {
	switch size := len(f.Units[0]); f.Format.Codec {
	case frames.AAC:
		pes = f.Format.AppendADTS(pes, size)
	case frames.Opus:
		pes = append(pes, 0x7f, 0xe0)
		for ; size >= 0xff; size -= 0xff {
			pes = append(pes, 0xff)
		}
		pes = append(pes, byte(size))
	}
	for _, unit := range f.Units {
		if f.Video {
			pes = append(pes, 0, 0, 0, 1)
		}
		pes = append(pes, unit...)
	}
	return pes
}

// writePacket returns what does not fit of the payload. Field is the adaptation field after its length, or nil.
func (m *muxer) writePacket(pid mpeg.PID, start bool, field, payload []byte) (rest []byte) {
	const unitStart, hasField, hasPayload = 0x40, 0x20, 0x10
	room := payloadSize
	if field != nil {
		room -= 1 + len(field)
	}
	taken := min(room, len(payload))
	head := [4]byte{mpeg.SyncByte, byte(pid >> 8), byte(pid)}
	if start {
		head[1] |= unitStart
	}
	if taken > 0 {
		head[3] |= hasPayload
		m.counters[pid]++
	}
	head[3] |= (m.counters[pid] - 1) & 0x0f
	if taken < payloadSize {
		head[3] |= hasField
	}
	end := len(m.out) + mpeg.PacketSize - taken
	m.out = append(m.out, head[:]...)
	if taken < payloadSize {
		m.out = append(append(m.out, byte(payloadSize-taken-1)), field...)
		if field == nil && len(m.out) < end {
			m.out = append(m.out, 0) // no flags
		}
		for len(m.out) < end {
			m.out = append(m.out, 0xff)
		}
	}
	m.out = append(m.out, payload[:taken]...)
	return payload[taken:]
}
