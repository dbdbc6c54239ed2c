package sequence

import (
	"encoding/binary"
	"fmt"

	"github.com/cespare/xxhash/v2"
)

// tables keeps what the PAT and PMT say of the first program. It reads a table
// as far as its first packet goes, which is some thirty streams.
type tables struct {
	programPID, program uint16
	mapHash             uint64
	video               elementaryStream // its pid is 0 while none is known
	codecs              []string
}

type elementaryStream struct {
	pid      uint16
	encoding string
}

// read takes a packet in which a payload unit starts.
func (t *tables) read(p tsPacket) {
	if p.pid() != 0 && p.pid() != t.programPID {
		return
	}
	const (
		programAssociation, programMap = 0, 2
		headerSize, crcSize            = 8, 4
	)
	payload := p.payload()
	if len(payload) == 0 || 1+int(payload[0])+headerSize > len(payload) {
		return
	}
	section := payload[1+int(payload[0]):]
	end := min(3+length12(section[1:])-crcSize, len(section))
	if current, first := section[5]&1 == 1, section[6] == 0; end < headerSize || !current || !first {
		return
	}
	switch body := section[headerSize:end]; {
	case p.pid() == 0 && section[0] == programAssociation:
		t.readPrograms(body)
	case section[0] == programMap && binary.BigEndian.Uint16(section[3:]) == t.program:
		if hash := xxhash.Sum64(body); hash != t.mapHash {
			t.mapHash = hash
			t.readStreams(body)
		}
	}
}

func (t *tables) readPrograms(body []byte) {
	for ; len(body) >= 4; body = body[4:] {
		if program := binary.BigEndian.Uint16(body); program != 0 { // 0 points to the network table
			t.program, t.programPID = program, binary.BigEndian.Uint16(body[2:])&nullPID
			return
		}
	}
}

func (t *tables) readStreams(body []byte) {
	t.video, t.codecs = elementaryStream{}, nil
	if len(body) < 4 {
		return
	}
	for body = body[min(4+length12(body[2:]), len(body)):]; len(body) >= 5; {
		end := min(5+length12(body[3:]), len(body))
		encoding, isVideo := streamEncoding(body[0], body[5:end])
		if isVideo && t.video.pid == 0 {
			t.video = elementaryStream{binary.BigEndian.Uint16(body[1:]) & nullPID, encoding}
		}
		t.codecs = append(t.codecs, encoding)
		body = body[end:]
	}
}

func length12(b []byte) int { return int(binary.BigEndian.Uint16(b) & 0x0fff) }

// streamEncoding names a stream type, by its RTP name where that is well known.
func streamEncoding(streamType byte, descriptors []byte) (encoding string, isVideo bool) {
	switch streamType {
	case 0x01, 0x02:
		return encodingMPV, true
	case 0x10:
		return encodingMPEG4, true
	case 0x1b:
		return encodingH264, true
	case 0x24:
		return encodingH265, true
	case 0x03, 0x04:
		return "MPA", false
	case 0x0f:
		return "AAC", false
	case 0x11:
		return "AAC-LATM", false
	case 0x81:
		return "AC3", false
	case 0x87:
		return "EAC3", false
	}
	// Private streams say what they are in a descriptor.
	for len(descriptors) >= 2 {
		end := min(2+int(descriptors[1]), len(descriptors))
		switch tag, body := descriptors[0], string(descriptors[2:end]); {
		case tag == 0x05 && body == "Opus":
			return "opus", false
		case tag == 0x6a:
			return "AC3", false
		case tag == 0x7a:
			return "EAC3", false
		case tag == 0x56:
			return "teletext", false
		case tag == 0x59:
			return "subtitles", false
		}
		descriptors = descriptors[end:]
	}
	return fmt.Sprintf("type-0x%02x", streamType), false
}
