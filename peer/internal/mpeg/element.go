package mpeg

import (
	"fmt"
	"strings"
)

// Codec names a coding, by its name in RTP where that is well known.
type Codec string

// The codecs whose bytes this package reads.
const (
	H264 Codec = "H264"
	H265 Codec = "H265"
	// MPEG2 is MPEG-1 or MPEG-2 video.
	MPEG2 Codec = "MPV"
	MPEG4 Codec = "MP4V-ES"
)

// VideoCodec returns the codec with an RTP encoding name, or "" if it is none of those above.
func VideoCodec(encoding string) Codec {
	for _, codec := range [...]Codec{H264, H265, MPEG2, MPEG4} {
		if strings.EqualFold(encoding, string(codec)) {
			return codec
		}
	}
	return ""
}

// Kind is what a stream is for.
type Kind uint8

// The kinds of stream.
const (
	KindOther Kind = iota // subtitles, data, or not known
	KindVideo
	KindSound
)

// Element is one elementary stream of a programme.
type Element struct {
	PID PID
	// Type is the stream_type of ISO 13818-1.
	Type  byte
	Kind  Kind
	Codec Codec

	descriptors string
}

// Descriptor returns the body of the element's first descriptor with a tag.
func (e Element) Descriptor(tag byte) (string, bool) { return descriptor(e.descriptors, tag) }

func descriptor(list string, tag byte) (string, bool) {
	for d := list; len(d) >= 2 && len(d) >= 2+int(d[1]); d = d[2+int(d[1]):] {
		if d[0] == tag {
			return d[2 : 2+int(d[1])], true
		}
	}
	return "", false
}

type coding struct {
	kind  Kind
	codec Codec
}

var (
	streamTypes = map[byte]coding{
		0x01: {KindVideo, MPEG2}, 0x02: {KindVideo, MPEG2}, 0x10: {KindVideo, MPEG4},
		0x1b: {KindVideo, H264}, 0x24: {KindVideo, H265}, 0x33: {KindVideo, "H266"},
		0x03: {KindSound, "MPA"}, 0x04: {KindSound, "MPA"}, 0x0f: {KindSound, "AAC"},
		0x11: {KindSound, "AAC-LATM"}, 0x1c: {KindSound, "raw AAC"}, 0x2d: {KindSound, "MPEG-H"},
		0x81: {KindSound, "AC3"}, 0x87: {KindSound, "EAC3"},
	}
	// Private streams say what they are by a registered name, or by a descriptor of DVB.
	registered = map[string]coding{
		"Opus": {KindSound, "opus"}, "AC-3": {KindSound, "AC3"}, "EAC3": {KindSound, "EAC3"}, "AC-4": {KindSound, "AC4"},
		"DTS1": {KindSound, "DTS"}, "DTS2": {KindSound, "DTS"}, "DTS3": {KindSound, "DTS"}, "BSSD": {KindSound, "SMPTE 302M"},
	}
	dvbTags = []struct {
		tag byte
		coding
	}{
		{0x6a, coding{KindSound, "AC3"}}, {0x7a, coding{KindSound, "EAC3"}}, {0x7b, coding{KindSound, "DTS"}},
		{0x56, coding{KindOther, "teletext"}}, {0x59, coding{KindOther, "subtitles"}},
	}
)

func (e Element) coding() coding {
	const registration = 0x05
	if c, ok := streamTypes[e.Type]; ok {
		return c
	}
	name, _ := e.Descriptor(registration)
	if c, ok := registered[name[:min(len(name), 4)]]; ok {
		return c
	}
	for _, known := range dvbTags {
		if _, ok := e.Descriptor(known.tag); ok {
			return known.coding
		}
	}
	return coding{KindOther, Codec(fmt.Sprintf("type-0x%02x", e.Type))}
}

func newElement(pid PID, streamType byte, descriptors string) Element {
	e := Element{PID: pid, Type: streamType, descriptors: descriptors}
	c := e.coding()
	e.Kind, e.Codec = c.kind, c.codec
	return e
}

// soundType returns the stream type of the frame of sound that data begins with.
func soundType(data []byte) (streamType byte, found bool) {
	const mpegAudio, adts, latm = 0x04, 0x0f, 0x11
	switch {
	case len(data) < 2 || data[1]&0xe0 != 0xe0:
	case data[0] == 0x56:
		return latm, true
	case data[0] == 0xff && data[1]&0x06 == 0: // no layer
		return adts, true
	case data[0] == 0xff:
		return mpegAudio, true
	}
	return 0, false
}

// parseElements reads the body of a PMT, which has at least four bytes.
func parseElements(body []byte) []Element {
	var elements []Element
	for body = body[min(len(body), 4+length12(body[2:])):]; len(body) >= 5; {
		end := min(len(body), 5+length12(body[3:]))
		elements, body = append(elements, newElement(readPID(body[1:]), body[0], string(body[5:end]))), body[end:]
	}
	return elements
}
