package sdp

import (
	"slices"
	"strconv"
	"strings"
	"unicode"

	"charms/protocol"
)

// PayloadTypeTS is the static payload type of MPEG-TS.
const PayloadTypeTS = 33

const (
	maxTitle    = 200 // bytes
	maxEncoding = 32
	// maxParams leaves room for the codebooks of Vorbis, and stays under the
	// longest line that ffmpeg reads whole.
	maxParams = 12 << 10
)

// Static returns the format and kind of a payload type that RFC 3551 assigns.
func Static(payloadType uint8) (format protocol.Format, kind string, ok bool) {
	rtpmap, ok := map[uint8]string{
		0: "PCMU/8000", 3: "GSM/8000", 4: "G723/8000", 5: "DVI4/8000", 6: "DVI4/16000", 7: "LPC/8000",
		8: "PCMA/8000", 9: "G722/8000", 10: "L16/44100/2", 11: "L16/44100", 12: "QCELP/8000", 13: "CN/8000",
		14: "MPA/90000", 15: "G728/8000", 16: "DVI4/11025", 17: "DVI4/22050", 18: "G729/8000",
		25: "CelB/90000", 26: "JPEG/90000", 28: "nv/90000", 31: "H261/90000", 32: "MPV/90000",
		33: "MP2T/90000", 34: "H263/90000",
	}[payloadType]
	const firstVideo = 25
	if kind = "audio"; payloadType >= firstVideo {
		kind = "video"
	}
	return parseRTPMap(payloadType, rtpmap), kind, ok
}

// NewFormat builds a checked format from the text of a=rtpmap and a=fmtp
// after the payload type. Either may be empty.
func NewFormat(payloadType uint8, rtpmap, fmtp string) protocol.Format {
	format := parseRTPMap(payloadType, rtpmap)
	if static, _, ok := Static(payloadType); ok &&
		(format.Encoding == "" || format.ClockRate == 0 && strings.EqualFold(format.Encoding, static.Encoding)) {
		format = static
	}
	if format.ClockRate == 0 {
		switch strings.ToUpper(format.Encoding) {
		case "H264", "H265", "VP8", "VP9", "AV1", "MP2T", "MP4V-ES":
			format.ClockRate = 90000
		case "OPUS":
			format.ClockRate, format.Channels = 48000, 2
		default:
			format = protocol.Format{PayloadType: payloadType}
		}
	}
	format.Params = safeParams(fmtp)
	return format
}

// parseRTPMap reads "ENCODING/CLOCK/CHANNELS", and leaves out what is odd.
func parseRTPMap(payloadType uint8, rtpmap string) protocol.Format {
	format := protocol.Format{PayloadType: payloadType}
	parts := strings.FieldsFunc(rtpmap, func(r rune) bool { return r == '/' || r == ' ' })
	if len(parts) == 0 || !safeEncoding(parts[0]) {
		return format
	}
	format.Encoding = parts[0]
	number := func(i, bits int) int {
		if i < len(parts) {
			if n, err := strconv.ParseUint(parts[i], 10, bits); err == nil {
				return int(n)
			}
		}
		return 0
	}
	format.ClockRate, format.Channels = number(1, 31), number(2, 8)
	return format
}

func safeEncoding(name string) bool {
	return len(name) <= maxEncoding && madeOf(name, "-_.+")
}

func safeLanguage(tag string) bool { return len(tag) <= maxEncoding && madeOf(tag, "-_") }

// madeOf reports whether s holds only ASCII letters, digits and marks, and is not empty.
func madeOf(s, marks string) bool {
	return s != "" && !strings.ContainsFunc(s, func(r rune) bool {
		return r > unicode.MaxASCII || !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune(marks, r)
	})
}

// safeParams returns the format parameters that can neither break out of their
// line nor name anything for a player to fetch, joined by semicolons.
func safeParams(params string) string {
	var kept []string
	size := 0
	for param := range strings.SplitSeq(params, ";") {
		key, value, assigns := strings.Cut(param, "=")
		key, value = strings.TrimSpace(key), strings.Trim(value, ` "`)
		lower := strings.ToLower(key)
		switch {
		case strings.HasSuffix(lower, "uri"), strings.HasSuffix(lower, "url"), strings.Contains(value, ":/"):
			continue
		case assigns && madeOf(key, "-_.") && madeOf(value, "-_.,:+/= "):
			param = key + "=" + value
		case !assigns && madeOf(key, "-_,/"): // such as the "0-15" of telephone events
			param = key
		default:
			continue
		}
		if size+len(param) < maxParams {
			size += len(param) + 1
			kept = append(kept, param)
		}
	}
	return strings.Join(kept, ";")
}

// SetParam returns params with key set to value, in its place if it had one.
func SetParam(params, key, value string) string {
	list := strings.FieldsFunc(params, func(r rune) bool { return r == ';' })
	for i, param := range list {
		if name, _, _ := strings.Cut(param, "="); strings.EqualFold(strings.TrimSpace(name), key) {
			list[i] = name + "=" + value
			return strings.Join(list, ";")
		}
	}
	return strings.Join(append(list, key+"="+value), ";")
}

// Kind returns a kind of track as protocol.Track spells it.
func Kind(kind string) string {
	if kind = strings.ToLower(kind); slices.Contains([]string{"video", "audio", "text", "message"}, kind) {
		return kind
	}
	return "application"
}

// Title returns a session's name as one short line of printable text.
func Title(name string) string {
	words := strings.FieldsFunc(strings.ToValidUTF8(name, ""), func(r rune) bool {
		const zeroWidthNonJoiner, zeroWidthJoiner = '\u200c', '\u200d'
		return unicode.IsSpace(r) || !unicode.IsGraphic(r) && r != zeroWidthNonJoiner && r != zeroWidthJoiner
	})
	name = strings.Join(words, " ")
	if len(name) > maxTitle {
		name = strings.TrimSpace(strings.ToValidUTF8(name[:maxTitle], ""))
	}
	if name == "-" { // how SDP says "no name"
		return ""
	}
	return name
}

// IsTS reports whether a format is MPEG-TS.
func IsTS(f protocol.Format) bool {
	return strings.EqualFold(f.Encoding, "MP2T") || f.Encoding == "" && f.PayloadType == PayloadTypeTS
}
