// Package sdp reads session descriptions as tools and people write them, and
// writes the ones that players get.
//
// Reading is lenient about whatever is not needed to receive the stream, which
// is why no strict SDP library does it:
//
//	bytes ─► text ─► sections of lines ─► a track and its Input for each m=
package sdp

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"slices"

	"charms/protocol"
)

// maxSize is the size of the largest description that is read, in bytes.
const maxSize = 1 << 20

// Session is a description that can be received.
type Session struct {
	Media protocol.Media
	// Inputs says where each track of Media arrives.
	Inputs []Input
	// Notes tell what was left out, and why.
	Notes []string
}

// Input is where one track arrives.
type Input struct {
	// Addr is a multicast group, or an address of this machine.
	Addr netip.AddrPort
	// RTCP equals Addr with a=rtcp-mux, and is the zero value where there is no port for it.
	RTCP   netip.AddrPort
	Filter Filter
	// Copies are other places at which the same track arrives, and Parity those of its declared parity.
	Copies, Parity []Input

	mid string
}

// NewInput returns the input at addr, with RTCP on the port above.
func NewInput(addr netip.AddrPort) Input {
	in := Input{Addr: addr}
	if addr.Port() < 65535 {
		in.RTCP = netip.AddrPortFrom(addr.Addr(), addr.Port()+1)
	}
	return in
}

// ForBareTS leaves the port above free for another stream, where it cannot be
// shared. A group keeps it, in case the TS turns out to come in RTP.
func (in Input) ForBareTS() Input {
	if !in.Addr.Addr().IsMulticast() {
		in.RTCP = netip.AddrPort{}
	}
	return in
}

// Filter is a source filter (RFC 4570). The zero value admits every sender.
type Filter struct {
	Include, Exclude []netip.Addr
}

// Admits reports whether packets from sender are wanted.
func (f Filter) Admits(sender netip.Addr) bool {
	sender = sender.WithZone("")
	return (len(f.Include) == 0 || slices.Contains(f.Include, sender)) && !slices.Contains(f.Exclude, sender)
}

// ReadFile parses the file at path. Its errors name the file.
func ReadFile(path string) (Session, error) {
	file, err := os.Open(path)
	if err != nil {
		return Session{}, fmt.Errorf("cannot read the SDP file: %w", err)
	}
	defer func() { _ = file.Close() }()
	data, err := io.ReadAll(io.LimitReader(file, maxSize+1))
	if err != nil {
		return Session{}, fmt.Errorf("cannot read the SDP file: %w", err)
	}
	session, err := Parse(data)
	if err != nil {
		return Session{}, fmt.Errorf("%s: %w", path, err)
	}
	return session, nil
}

// Parse reads a description. An error names the line and the cause.
func Parse(data []byte) (Session, error) {
	doc, err := split(data)
	if err != nil {
		return Session{}, err
	}
	session := Session{Media: protocol.Media{Title: Title(doc.first('s'))}, Notes: doc.notes}
	var skipped error
	strays := doc.strays()
	for _, section := range doc.media {
		err := session.add(doc, section, strays)
		var unsupported unsupportedError
		switch {
		case errors.As(err, &unsupported):
			session.Notes = append(session.Notes, err.Error()+"; this track is left out")
			skipped = err
		case err != nil:
			return Session{}, err
		}
	}
	switch {
	case len(session.Inputs) > 0:
		return session, session.Media.Check()
	case skipped != nil:
		return Session{}, skipped
	}
	return Session{}, doc.media[0][0].errorf("no media is on, since every track has port 0; " +
		"if this description came from an RTSP server, give its rtsp:// address as the source")
}

// add appends the track of one m= section, unless it is turned off or repeats another.
func (s *Session) add(doc document, section, strays section) error {
	m, err := parseMediaLine(section[0])
	if err != nil || m.port == 0 {
		return err
	}
	track, err := m.track(section, strays)
	if err != nil {
		return err
	}
	if err := (protocol.Media{Tracks: []protocol.Track{track}}).Check(); err != nil {
		return section[0].errorf("%w", cmp.Or(errors.Unwrap(err), err))
	}
	input, layered, err := doc.input(section, m.port)
	if err != nil {
		return err
	}
	if track.Bare {
		input = input.ForBareTS()
	}
	if layered || m.layered {
		s.Notes = append(s.Notes, section[0].errorf("only the first of the track's addresses and ports is received").Error())
	}
	if input.mid = section.mid(); s.addRedundant(doc, section, track, input) {
		return nil
	}
	for i, other := range s.Inputs {
		if other.Addr != input.Addr || distinct(s.Media.Tracks[i], track) {
			continue
		}
		if known := s.Media.Tracks[i]; known.Kind == track.Kind && slices.Equal(known.Formats, track.Formats) {
			return nil
		}
		return section[0].errorf("this track and track %d both arrive at %s and cannot be told apart: "+
			"give each its own port", i+1, input.Addr)
	}
	if len(s.Inputs) == protocol.MaxTracks {
		return section[0].errorf("a stream can have at most %d tracks: split the file", protocol.MaxTracks)
	}
	s.Media.Tracks = append(s.Media.Tracks, track)
	s.Inputs = append(s.Inputs, input)
	return nil
}

// distinct reports whether payload types tell two tracks on one port apart.
func distinct(a, b protocol.Track) bool {
	return !a.Bare && !b.Bare && !slices.ContainsFunc(a.Formats, func(f protocol.Format) bool {
		return Declares(b, f.PayloadType)
	})
}

// Declares reports whether the track has a format with this payload type.
func Declares(track protocol.Track, payloadType uint8) bool {
	return slices.ContainsFunc(track.Formats, func(f protocol.Format) bool { return f.PayloadType == payloadType })
}
