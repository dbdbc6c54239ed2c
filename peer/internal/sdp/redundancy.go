package sdp

import (
	"slices"
	"strings"

	"charms/protocol"
)

// parityEncodings are the names under which the parity of SMPTE 2022-1 is described.
var parityEncodings = []string{"parityfec", "1d-interleaved-parityfec", "2dparityfec", "vnd.dvb.iptv.alfec-base"}

// addRedundant reports whether a section only protects an earlier track, and then adds its input to that track's.
func (s *Session) addRedundant(doc document, section section, track protocol.Track, input Input) bool {
	for i, known := range s.Media.Tracks {
		in := &s.Inputs[i]
		switch {
		case len(in.Copies)+len(in.Parity) >= maxRedundant:
		case doc.duplicates(in.mid, section.mid()) && known.Kind == track.Kind && known.Bare == track.Bare:
			in.Copies = append(in.Copies, input)
			return true
		case slices.ContainsFunc(known.Formats, IsTS) && isOnlyParity(track):
			in.Parity = append(in.Parity, input)
			return true
		}
	}
	return false
}

// maxRedundant is two copies of a track, each with row and column parity, and then some.
const maxRedundant = 8

// isOnlyParity tells a section of parity from a track that has its own parity among its formats.
func isOnlyParity(track protocol.Track) bool {
	return !track.Bare && !slices.ContainsFunc(track.Formats, func(f protocol.Format) bool {
		return !slices.Contains(parityEncodings, strings.ToLower(f.Encoding))
	})
}

func (s section) mid() string {
	for _, value := range s.attributes("mid") {
		return value
	}
	return ""
}

// duplicates reports whether an a=group:DUP (RFC 7104) names both sections.
func (d document) duplicates(a, b string) bool {
	for _, value := range section(d.ofKind('a')).attributes("group") {
		words := strings.Fields(value)
		if len(words) > 2 && strings.EqualFold(words[0], "DUP") && a != b && slices.Contains(words[1:], a) && slices.Contains(words[1:], b) {
			return true
		}
	}
	return false
}
