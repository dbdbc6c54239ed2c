// Package sap reads session announcements (RFC 2974), and keeps the directory
// of those that are current. It touches no socket and no clock.
package sap

import (
	"bytes"
	"compress/zlib"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strings"
)

// Port is where announcements are sent.
const Port = 9875

// maxPayload is the most that an announcement may inflate to.
const maxPayload = 64 << 10

// Groups returns where streams are announced: the global, local,
// organisation and link scopes of IPv4, and the same of IPv6.
func Groups() []netip.Addr {
	var groups []netip.Addr
	for _, text := range []string{
		"224.2.127.254", "239.255.255.255", "239.195.255.255", "224.0.0.255",
		"ff0e::2:7ffe", "ff05::2:7ffe", "ff08::2:7ffe", "ff02::2:7ffe",
	} {
		groups = append(groups, netip.MustParseAddr(text))
	}
	return groups
}

// ErrNotSAP is returned for a datagram of another protocol.
var ErrNotSAP = errors.New("not a SAP packet")

// Packet is an announcement, or the deletion of one.
//
//	version(3) IPv6(1) reserved(1) delete(1) encrypted(1) compressed(1)
//	words of authentication(8), hash(16), the announcer's address(32 or 128)
//	authentication, then an optional "application/sdp" and NUL, then the SDP
type Packet struct {
	Delete bool
	// Hash tells one announcer's announcements apart; it may be 0.
	Hash uint16
	// SDP may be the o= line alone in a deletion.
	SDP []byte
}

// Parse reads a datagram. It does not check signatures.
func Parse(data []byte) (Packet, error) {
	const ipv6, deletion, encrypted, compressed = 0x10, 0x04, 0x02, 0x01
	if len(data) < 4 || data[0]>>5 > 1 {
		return Packet{}, ErrNotSAP
	}
	start := 4 + 4 + 4*int(data[1])
	if data[0]&ipv6 != 0 {
		start += 12
	}
	switch {
	case start > len(data):
		return Packet{}, ErrNotSAP
	case data[0]&encrypted != 0:
		return Packet{}, errors.New("it is encrypted")
	}
	payload := data[start:]
	if data[0]&compressed != 0 {
		var err error
		if payload, err = inflate(payload); err != nil {
			return Packet{}, fmt.Errorf("it cannot be decompressed: %w", err)
		}
	}
	if kind, rest, found := bytes.Cut(payload, []byte{0}); found && !bytes.ContainsRune(kind, '=') {
		if !strings.EqualFold(string(kind), "application/sdp") {
			return Packet{}, fmt.Errorf("it holds %.40q, not SDP", kind)
		}
		payload = rest
	}
	return Packet{Delete: data[0]&deletion != 0, Hash: binary.BigEndian.Uint16(data[2:]), SDP: payload}, nil
}

func inflate(data []byte) ([]byte, error) {
	reader, err := zlib.NewReader(bytes.NewReader(data))
	if err != nil {
		return nil, err
	}
	payload, err := io.ReadAll(io.LimitReader(reader, maxPayload+1))
	if len(payload) > maxPayload {
		return nil, errors.New("it is over 64 kB")
	}
	return payload, err
}

// origin splits the o= line into what names the session and its version.
func (p Packet) origin() (session, version string) {
	const versionField = 2
	for line := range strings.Lines(string(p.SDP)) {
		value, ok := strings.CutPrefix(strings.TrimSpace(line), "o=")
		if fields := strings.Fields(strings.TrimRight(value, "\x00")); ok && len(fields) > versionField {
			version, fields[versionField] = fields[versionField], ""
			return strings.Join(fields, " "), version
		}
	}
	return "", ""
}
