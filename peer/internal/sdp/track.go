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
	fields := strings.Fields(strings.NewReplacer(" / ", "/", " /", "/", "/ ", "/", ",", " ").Replace(l.value))
	if len(fields) < 3 {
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

func (m mediaLine) track(s, session section) (protocol.Track, error) {
	track := protocol.Track{Kind: Kind(m.media)}
	layers := strings.Split(m.transport, "/")
	switch {
	case strings.Contains(m.transport, "SAVP"):
		return track, unsupportedError{m.errorf("the track is encrypted (SRTP): have the encoder send plain RTP/AVP")}
	case slices.Contains(layers, "TCP"):
		return track, unsupportedError{m.errorf("the track goes over TCP: have the encoder send UDP, or give its rtsp:// address")}
	case slices.Contains(layers, "RTP"):
		var err error
		track.Formats, err = m.rtpFormats(slices.Concat(s, session))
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
func (m mediaLine) rtpFormats(s section) ([]protocol.Format, error) {
	types := m.formats
	if len(types) == 0 {
		for _, value := range s.attributes("rtpmap") {
			payloadType, _, _ := strings.Cut(value, " ")
			types = append(types, payloadType)
		}
	}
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
