package thin

import (
	"bytes"
	"strings"

	"charms/peer/internal/buffer"
	"charms/peer/internal/envelope"
	"charms/peer/internal/mpeg"
	"charms/peer/internal/sequence"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// lookBack is how many earlier packets are read for the tables and the size of a keyframe.
const lookBack = 2000

// place is a packet of the log, and the offset of a TS packet in it.
type place struct {
	index  uint32
	offset int
}

func (a place) before(b place) bool {
	return buffer.Before(a.index, b.index) || a.index == b.index && a.offset < b.offset
}

// picture is a stretch of video that is kept or left out as one: the RTP packets
// of one timestamp, or a PES packet.
type picture struct {
	place
	stamp   uint32
	stamped bool
	// known says that its type has been read, and ended that the next has begun.
	known, ended    bool
	key, disposable bool
	// continues marks a PES packet that does not begin with a picture.
	continues bool
	bytes     int
}

// scanner reads ahead in a lane, and lists its pictures.
type scanner struct {
	log   *buffer.Log
	lane  stream.Lane
	track protocol.Track
	next  uint32
	video mpeg.Video

	isTS       bool
	tables     mpeg.Tables
	videoPID   mpeg.PID
	otherVideo map[mpeg.PID]bool

	// pictures holds those not yet taken, as far as the log goes. newest is the last begun.
	pictures buffer.Ring[picture]
	newest   picture
	lastKey  place
	sawKey   bool
	keyBytes int
}

func newScanner(log *buffer.Log, lane stream.Lane, track protocol.Track, start uint32) scanner {
	return scanner{log: log, lane: lane, track: track, next: start - lookBack, otherVideo: map[mpeg.PID]bool{}}
}

// catchUp reads to the end of the log, and forgets the pictures that begin before a packet.
func (s *scanner) catchUp(index uint32) {
	if first := s.log.First(s.lane); buffer.Before(s.next, first) {
		s.next = first
	}
	for ; s.next != s.log.Next(s.lane); s.next++ {
		s.read(s.log.At(s.lane, s.next))
	}
	for s.pictures.Len() > 0 && buffer.Before(s.pictures.At(s.pictures.First()).index, index) {
		s.pictures.Pop()
	}
}

// undecided reports whether a picture begins in a packet whose type has yet to come.
func (s *scanner) undecided(index uint32) bool {
	return s.pictures.Len() > 0 && s.newest.index == index && !s.newest.known && s.video.Codec != ""
}

// take returns the picture that begins at a place.
func (s *scanner) take(at place) (picture, bool) {
	first := s.pictures.At(s.pictures.First())
	if first == nil || first.place != at {
		return picture{}, false
	}
	p := *first
	s.pictures.Pop()
	return p, true
}

func (s *scanner) keyAfter(p picture) bool { return s.sawKey && p.before(s.lastKey) }

func (s *scanner) isVideo(pid mpeg.PID) bool { return pid == s.videoPID && pid != mpeg.PATPID }

// tsAt returns where a packet's TS packets begin, if it holds any.
func (s *scanner) tsAt(data []byte) (offset int, isTS bool) {
	if s.track.Bare {
		return 0, true
	}
	header, ok := sequence.ParseRTP(data)
	if !ok || !strings.EqualFold(s.encoding(header.PayloadType), "MP2T") {
		return 0, false
	}
	return cap(data) - cap(header.Payload(data)), true
}

func (s *scanner) encoding(payloadType uint8) string {
	const mpv, mp2t = 32, 33 // the static payload types
	for _, format := range s.track.Formats {
		if format.PayloadType == payloadType && format.Encoding != "" {
			return format.Encoding
		}
	}
	switch payloadType {
	case mpv:
		return string(mpeg.MPEG2)
	case mp2t:
		return "MP2T"
	}
	return ""
}

func (s *scanner) read(e *buffer.Entry) {
	if e.Flags&envelope.Gap != 0 {
		s.video.Lose()
	}
	var offset int
	if offset, s.isTS = s.tsAt(e.Data); s.isTS {
		for p := range mpeg.Packets(e.Data[offset:]) {
			s.readTS(p, place{s.next, offset})
			offset += mpeg.PacketSize
		}
		return
	}
	header, ok := sequence.ParseRTP(e.Data)
	if !ok {
		return
	}
	if !s.newest.stamped || header.Timestamp != s.newest.stamp {
		s.video.Codec = mpeg.VideoCodec(s.encoding(header.PayloadType))
		s.begin(picture{place: place{s.next, 0}, stamp: header.Timestamp, stamped: true})
	}
	s.note(s.video.RTP(header.Payload(e.Data)), len(e.Data))
}

func (s *scanner) readTS(p mpeg.Packet, at place) {
	if s.tables.Add(p) {
		element, _ := s.tables.Programme().First(mpeg.KindVideo)
		s.videoPID, s.video.Codec = element.PID, element.Codec
	}
	if !s.isVideo(p.PID()) {
		if isVideoStream := p.StreamID()&0xf0 == 0xe0; isVideoStream {
			s.otherVideo[p.PID()] = true
		}
		return
	}
	if p.UnitStart() {
		header, _ := mpeg.ParsePES(p.Payload())
		start := bytes.TrimLeft(p.Elementary(), "\x00")
		aligned := len(p.Elementary())-len(start) >= 2 && bytes.HasPrefix(start, []byte{1})
		s.begin(picture{place: at, stamp: uint32(header.PTS), stamped: header.Timed, continues: !aligned && s.video.Codec != "" && !p.Scrambled()})
	}
	s.note(s.video.TS(p), len(p))
}

func (s *scanner) begin(p picture) {
	s.newest.ended = true
	if s.newest.key {
		s.keyBytes = s.newest.bytes
	}
	// A picture that goes on in the next PES packet cannot be left out by itself.
	s.newest.disposable = s.newest.disposable && !p.continues
	s.store()
	s.newest = p
	s.pictures.Push(p)
}

// note adds what some of the newest picture's bytes have shown.
func (s *scanner) note(seen mpeg.Picture, bytes int) {
	p := &s.newest
	p.bytes += bytes
	if !seen.Known {
		return
	}
	p.disposable = seen.Disposable && (p.disposable || !p.known)
	p.key = p.key || seen.Key && !p.known
	p.known = true
	if p.key {
		s.lastKey, s.sawKey = p.place, true
	}
	s.store()
}

// store updates the newest picture in the list, unless it has been taken.
func (s *scanner) store() {
	if last := s.pictures.At(s.pictures.Next() - 1); last != nil {
		*last = s.newest
	}
}
