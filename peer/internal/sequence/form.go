package sequence

import (
	"encoding/binary"

	"charms/peer/internal/framing"
	"charms/peer/internal/sdp"
	"charms/protocol"
)

const (
	rtpHeaderSize      = 12
	rtcpReceiverReport = 201
)

// RTPHeader is what ordering needs of an RTP header. Unlike pion's, it leaves
// extensions and padding unjudged, since odd ones must still be carried.
type RTPHeader struct {
	PayloadType uint8
	Sequence    uint16
	Timestamp   uint32
	SSRC        uint32
	size        int
}

// ParseRTP reports false for what cannot be an RTP packet.
func ParseRTP(data []byte) (RTPHeader, bool) {
	if len(data) < rtpHeaderSize || data[0]>>6 != 2 {
		return RTPHeader{}, false
	}
	size := rtpHeaderSize + 4*int(data[0]&0x0f)
	if extended := data[0]&0x10 != 0; extended {
		if size += 4; size <= len(data) {
			size += 4 * int(binary.BigEndian.Uint16(data[size-2:]))
		}
	}
	return RTPHeader{
		PayloadType: data[1] & 0x7f,
		Sequence:    binary.BigEndian.Uint16(data[2:]),
		Timestamp:   binary.BigEndian.Uint32(data[4:]),
		SSRC:        binary.BigEndian.Uint32(data[8:]),
		size:        size,
	}, size <= len(data)
}

// Payload returns the payload of the packet that h was parsed from.
func (h RTPHeader) Payload(data []byte) []byte {
	payload := data[h.size:]
	if padded := data[0]&0x20 != 0; padded && int(data[len(data)-1]) <= len(payload) {
		return payload[:len(payload)-int(data[len(data)-1])]
	}
	return payload
}

// IsRTCP tells RTCP from RTP by the packet type, as RFC 5761 does.
func IsRTCP(data []byte) bool {
	return len(data) >= 8 && data[0]>>6 == 2 && data[1] >= 192 && data[1] <= 223 &&
		4+4*int(binary.BigEndian.Uint16(data[2:])) <= len(data)
}

// RTCPSender returns the SSRC that a packet passing IsRTCP comes from.
func RTCPSender(data []byte) uint32 { return binary.BigEndian.Uint32(data[4:]) }

// Form is how a datagram carries media.
type Form int

// The forms of a datagram.
const (
	FormUnknown Form = iota
	FormBare         // MPEG-TS, cut anywhere
	FormTSInRTP
	FormRTP // with any other payload
)

func (f Form) String() string {
	return [...]string{"unknown", "bare MPEG-TS", "MPEG-TS in RTP", "RTP"}[f]
}

// Sniff tells the form of a datagram from its bytes.
func Sniff(data []byte) Form {
	header, isRTP := ParseRTP(data)
	if isRTP && wrapsTS(header, data) {
		return FormTSInRTP
	}
	// Parity of an odd number of packets has their sync bytes.
	if framing.IsTS(data) && (!isRTP || !isParity(header.Payload(data))) {
		return FormBare
	}
	if isRTP && !IsRTCP(data) {
		return FormRTP
	}
	return FormUnknown
}

func wrapsTS(header RTPHeader, data []byte) bool {
	payload := header.Payload(data)
	if header.PayloadType == sdp.PayloadTypeTS && header.size == rtpHeaderSize {
		return framing.IsTS(payload)
	}
	return framing.IsWholeTS(payload)
}

// TSInRTP describes a track of MPEG-TS under a payload type.
func TSInRTP(payloadType uint8) protocol.Track {
	return protocol.Track{Kind: "video", Formats: []protocol.Format{sdp.NewFormat(payloadType, encodingTS, "")}}
}
