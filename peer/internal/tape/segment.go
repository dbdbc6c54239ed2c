package tape

import (
	"bufio"
	"errors"
	"hash/crc32"
	"io"
	"os"
	"slices"

	"charms/protocol"
)

// This file is the format of a slot's file, which docs/internals/recordings.md
// describes. It is users' data: every later release must read it.
//
//	"CHARMSR" version(8)   then records of   kind(8) size(32) CRC-32C(32) body

const (
	magic = "CHARMSR\x01"

	kindDescription, kindPackets, kindSummary = 'D', 'P', 'S'

	recordHead  = 9
	summarySize = recordHead + 17
	// fullRecord is where a record of packets is closed, and maxRecord is above any record.
	fullRecord = 128 << 10
	maxRecord  = protocol.MaxSize
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)

	errNewer = errors.New("a newer release wrote it")
)

// summary is what is known of a slot without reading it.
type summary struct {
	slot  Slot
	bytes int64
	// first and last are the times of its earliest and its latest packet.
	first, last protocol.Instant
	// packets counts the true packets of media lanes.
	packets int64
	// broken is set if something is missing before one of them, and damaged if
	// the file has lost its end.
	broken, damaged bool
	// video holds the tracks of which it should have a packet, until it has. A
	// link that carries only the sound leaves no other trace.
	video trackSet
	// open is set while live packets are being added.
	open bool
	// kept orders the slots for deletion.
	kept protocol.Instant
	// edition changes with the contents.
	edition uint64
}

// trackSet has a bit for each track.
type trackSet uint64

func videoTracks(media protocol.Media) (set trackSet) {
	for i, track := range media.Tracks {
		if track.Kind == "video" {
			set |= 1 << i
		}
	}
	return set
}

func (s *summary) whole() bool { return !s.broken && s.video == 0 }

func (s *summary) add(packets []Packet) {
	for i := range packets {
		p := &packets[i]
		if s.last == 0 || p.At < s.first {
			s.first = p.At
		}
		s.last = max(s.last, p.At)
		if !p.Lane.IsControl() {
			s.broken = s.broken || !p.linked()
			if s.video&(1<<p.Lane.Track()) != 0 {
				s.video = 0
			}
			if p.Flags&StandIn == 0 {
				s.packets++
			}
		}
	}
}

// appendRecord adds a record whose body is what fill appends.
func appendRecord(b []byte, kind byte, fill func([]byte) []byte) []byte {
	at := len(b)
	b = fill(append(b, kind, 0, 0, 0, 0, 0, 0, 0, 0))
	body := b[at+recordHead:]
	be.PutUint32(b[at+1:], uint32(len(body)))
	be.PutUint32(b[at+5:], crc32.Checksum(body, castagnoli))
	return b
}

func appendDescription(b []byte, description []byte) []byte {
	return appendRecord(b, kindDescription, func(b []byte) []byte { return append(b, description...) })
}

func appendPackets(b []byte, slot Slot, packets []Packet) []byte {
	for len(packets) > 0 {
		b = appendRecord(b, kindPackets, func(b []byte) []byte {
			for full := len(b) + fullRecord; len(packets) > 0 && len(b) < full; packets = packets[1:] {
				p := &packets[0]
				p.stuffed, p.size = uint8(len(p.Stuffing)), len(p.Stuffing)+len(p.Data)
				b = append(append(appendHead(b, p, slot.Start()), p.Stuffing...), p.Data...)
			}
			return b
		})
	}
	return b
}

// appendSummary seals a file, so that it need not be read when the peer starts.
//
//	first(16) last(16) packets(32) broken(8) kept(64)
func appendSummary(b []byte, s *summary) []byte {
	return appendRecord(b, kindSummary, func(b []byte) []byte {
		b = be.AppendUint16(be.AppendUint16(b, uint16(s.first-s.slot.Start())), uint16(s.last-s.slot.Start()))
		b = append(be.AppendUint32(b, uint32(s.packets)), 0)
		if !s.whole() {
			b[len(b)-1] = 1
		}
		return be.AppendUint64(b, uint64(s.kept))
	})
}

// readSummary reports false for a file that does not end with one.
func readSummary(path string, slot Slot, size int64) (summary, bool) {
	file, err := os.Open(path)
	if err != nil {
		return summary{}, false
	}
	defer file.Close()
	var b [summarySize]byte
	if _, err := file.ReadAt(b[:len(magic)], 0); err != nil || string(b[:len(magic)]) != magic {
		return summary{}, false
	}
	body := b[recordHead:]
	if _, err := file.ReadAt(b[:], size-summarySize); err != nil || b[0] != kindSummary ||
		int(be.Uint32(b[1:])) != len(body) || be.Uint32(b[5:]) != crc32.Checksum(body, castagnoli) {
		return summary{}, false
	}
	return summary{
		slot: slot, bytes: size, packets: int64(be.Uint32(body[4:])), broken: body[8]&1 != 0, kept: protocol.Instant(be.Uint64(body[9:])),
		first: slot.Start() + protocol.Instant(be.Uint16(body)), last: slot.Start() + protocol.Instant(be.Uint16(body[2:])),
	}, true
}

// segment is a slot's file, as far as it is sound.
type segment struct {
	// description is a Describe message.
	description []byte
	packets     []Packet
	// sound is how many bytes could be read, and torn says that there were more.
	sound int64
	torn  bool
}

// depth says how much of a slot to read.
type depth bool

const namesOnly, withData depth = false, true

// readSegment reads records up to the first that is cut short or damaged.
func readSegment(path string, slot Slot, depth depth) (segment, error) {
	file, err := os.Open(path)
	if err != nil {
		return segment{}, err
	}
	defer file.Close()
	in := bufio.NewReader(file)
	var head [recordHead]byte
	if _, err := io.ReadFull(in, head[:len(magic)]); err != nil || string(head[:len(magic)-1]) != magic[:len(magic)-1] {
		return segment{torn: true}, unlessCutShort(err)
	}
	if head[len(magic)-1] > magic[len(magic)-1] {
		return segment{}, errNewer
	}
	s := segment{sound: int64(len(magic)), torn: true}
	var body []byte
	for {
		_, err := io.ReadFull(in, head[:])
		size := int(be.Uint32(head[1:]) & (1<<31 - 1))
		if err != nil || size == 0 || size > maxRecord {
			s.torn = !errors.Is(err, io.EOF)
			return s, unlessCutShort(err)
		}
		if depth == withData {
			body = nil // the packets keep it
		}
		body = slices.Grow(body[:0], size)[:size]
		if _, err := io.ReadFull(in, body); err != nil || crc32.Checksum(body, castagnoli) != be.Uint32(head[5:]) {
			return s, unlessCutShort(err)
		}
		switch head[0] {
		case kindDescription:
			s.description = slices.Clone(body)
		case kindPackets:
			s.parsePackets(body, slot, depth)
		}
		s.sound += int64(recordHead + size)
	}
}

func unlessCutShort(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return nil
	}
	return err
}

func (s *segment) parsePackets(b []byte, slot Slot, depth depth) {
	for len(b) >= headSize {
		p := parseHead(b, slot.Start())
		if b = b[headSize:]; p.size > len(b) || SlotOf(p.At) != slot {
			return
		}
		if p.index = len(s.packets); depth == withData {
			p.fill(b)
		}
		s.packets, b = append(s.packets, p), b[p.size:]
	}
}

func parseDescription(text []byte) (*protocol.Describe, error) {
	message, err := protocol.Unmarshal(text)
	if err != nil {
		return nil, err
	}
	d, ok := message.Body.(*protocol.Describe)
	if !ok {
		return nil, errors.New("the description is another message")
	}
	return d, errors.Join(d.Stream.Check(), d.Media.Check())
}
