package sdp

import (
	"slices"
	"strconv"
	"strings"

	"charms/protocol"
)

// unsupportedError is about a well-formed track that cannot be relayed.
type unsupportedError struct{ error }

// mediaLine is "m=KIND PORT[/COUNT] TRANSPORT FORMAT...".
type mediaLine struct {
	line
	media     string
	port      uint16
	layered   bool
	transport string
	formats   []string
}

func parseMediaLine(l line) (mediaLine, error) {
	const maxFields = 3 + 128 // with every payload type
	fields := strings.Fields(strings.NewReplacer(" / ", "/", " /", "/", "/ ", "/", ",", " ").Replace(l.value))
	if len(fields) < 3 || len(fields) > maxFields {
		return mediaLine{}, l.errorf(`a track needs a kind, a port and a transport, like "m=video 5004 RTP/AVP 96"`)
	}
	portText, count, _ := strings.Cut(fields[1], "/")
	port, err := parsePort(l, portText)
	return mediaLine{
		line:      l,
		media:     fields[0],
		port:      port,
		layered:   count != "" && count != "1",
		transport: strings.ToUpper(fields[2]),
		formats:   fields[3:],
	}, err
}

func (m mediaLine) track(s, strays section) (protocol.Track, error) {
	track := protocol.Track{Kind: Kind(m.media)}
	for _, tag := range s.attributes("lang") {
		if track.Language == "" && safeLanguage(tag) {
			track.Language = tag
		}
	}
	layers := strings.Split(m.transport, "/")
	switch {
	case strings.Contains(m.transport, "SAVP"):
		return track, unsupportedError{m.errorf("the track is encrypted (SRTP): have the encoder send plain RTP/AVP")}
	case slices.Contains(layers, "TCP"):
		return track, unsupportedError{m.errorf("the track goes over TCP: have the encoder send UDP, or give its rtsp:// address")}
	case slices.Contains(layers, "RTP"):
		var err error
		track.Formats, err = m.rtpFormats(s, strays)
		return track, err
	case slices.Contains(layers, "UDP") && (track.Kind == "video" || track.Kind == "audio" || m.namesTS()):
		track.Bare = true
		return track, nil
	}
	return track, unsupportedError{m.errorf("the track is neither RTP nor MPEG-TS over UDP")}
}

func (m mediaLine) namesTS() bool {
	return slices.ContainsFunc(m.formats, func(f string) bool {
		return slices.Contains([]string{"33", "mpeg", "mp2t"}, strings.ToLower(f))
	})
}

// rtpFormats pairs the payload types with their a=rtpmap and a=fmtp lines.
func (m mediaLine) rtpFormats(s, strays section) ([]protocol.Format, error) {
	types := m.formats
	if len(types) == 0 {
		for _, value := range s.attributes("rtpmap") {
			payloadType, _, _ := strings.Cut(value, " ")
			types = append(types, payloadType)
		}
	}
	s = slices.Concat(s, strays)
	var track protocol.Track
	for _, text := range types {
		if strings.HasPrefix(text, "#") || strings.HasPrefix(text, ";") {
			break // a comment
		}
		n, err := strconv.ParseUint(text, 10, 7)
		if err != nil {
			return nil, m.errorf("the payload type %.20q is not a number from 0 to 127", text)
		}
		payloadType := uint8(n)
		if Declares(track, payloadType) {
			continue
		}
		var rtpmap string
		if found := s.about("rtpmap", payloadType); len(found) > 0 {
			rtpmap = found[0]
		}
		fmtp := strings.Join(s.about("fmtp", payloadType), ";")
		track.Formats = append(track.Formats, NewFormat(payloadType, rtpmap, fmtp))
	}
	if len(track.Formats) == 0 {
		return nil, m.errorf(`the track has no payload type: add it at the end, like "m=video 5004 RTP/AVP 96"`)
	}
	return track.Formats, nil
}

// strays returns the a=rtpmap and a=fmtp lines that stand above the tracks,
// or below one that does not have their payload type.
func (d document) strays() section {
	var found section
	for i, s := range slices.Concat([]section{d.session}, d.media) {
		var m mediaLine
		if i > 0 {
			if m, _ = parseMediaLine(s[0]); len(m.formats) == 0 { // it takes all that stand below it
				continue
			}
		}
		for _, name := range []string{"rtpmap", "fmtp"} {
			for l, value := range s.attributes(name) {
				if payloadType, _, _ := strings.Cut(value, " "); !slices.Contains(m.formats, payloadType) {
					found = append(found, l)
				}
			}
		}
	}
	return found
}

// about returns what the attributes of a name say about one payload type.
func (s section) about(name string, payloadType uint8) []string {
	var found []string
	for _, value := range s.attributes(name) {
		number, rest, _ := strings.Cut(value, " ")
		if n, err := strconv.ParseUint(number, 10, 7); err == nil && uint8(n) == payloadType {
			found = append(found, rest)
		}
	}
	return found
}
