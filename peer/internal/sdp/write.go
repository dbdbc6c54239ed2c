package sdp

import (
	"cmp"
	"fmt"
	"net/netip"

	"charms/protocol"
)

// Write describes media as it is sent to a player: track i at the port of to
// plus 2i, and bare TS wrapped in RTP. The ttl counts for IPv4 groups alone.
//
// Media may come from another node, so every field is checked again: nothing
// in it can add a line, or point the player at another address or a file.
func Write(media protocol.Media, to netip.AddrPort, ttl int) []byte {
	addr := to.Addr().Unmap().WithZone("")
	if !addr.IsValid() {
		addr = netip.IPv4Unspecified()
	}
	connection := "IP6 " + addr.String()
	if addr.Is4() {
		connection = "IP4 " + addr.String()
		if addr.IsMulticast() {
			connection += fmt.Sprintf("/%d", min(max(ttl, 1), 255))
		}
	}
	out := fmt.Appendf(nil, "v=0\r\no=- 0 0 IN IP4 127.0.0.1\r\ns=%s\r\nc=IN %s\r\nt=0 0\r\n",
		cmp.Or(Title(media.Title), "-"), connection)
	for i, track := range media.Tracks {
		port := int(to.Port()) + 2*i
		if to.Port() == 0 || port > 65535 {
			port = 0
		}
		out = appendTrack(out, track, port)
	}
	return out
}

func appendTrack(out []byte, track protocol.Track, port int) []byte {
	formats := playable(track)
	out = fmt.Appendf(out, "m=%s %d RTP/AVP", Kind(track.Kind), port)
	for _, f := range formats {
		out = fmt.Appendf(out, " %d", f.PayloadType)
	}
	out = append(out, "\r\n"...)
	if safeLanguage(track.Language) {
		out = fmt.Appendf(out, "a=lang:%s\r\n", track.Language)
	}
	for _, f := range formats {
		if safeEncoding(f.Encoding) && f.ClockRate > 0 {
			out = fmt.Appendf(out, "a=rtpmap:%d %s/%d", f.PayloadType, f.Encoding, f.ClockRate)
			if f.Channels > 0 {
				out = fmt.Appendf(out, "/%d", f.Channels)
			}
			out = append(out, "\r\n"...)
		}
		if params := safeParams(f.Params); params != "" {
			out = fmt.Appendf(out, "a=fmtp:%d %s\r\n", f.PayloadType, params)
		}
	}
	return out
}

// playable returns the formats to announce: at least one, and each once.
func playable(track protocol.Track) []protocol.Format {
	if track.Bare {
		return []protocol.Format{NewFormat(PayloadTypeTS, "", "")}
	}
	var kept protocol.Track
	for _, f := range track.Formats {
		if f.PayloadType <= 127 && !Declares(kept, f.PayloadType) {
			kept.Formats = append(kept.Formats, f)
		}
	}
	if len(kept.Formats) == 0 {
		const firstDynamic = 96
		return []protocol.Format{{PayloadType: firstDynamic}}
	}
	return kept.Formats
}
