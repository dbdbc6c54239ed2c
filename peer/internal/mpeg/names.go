package mpeg

import (
	"bytes"
	"encoding/binary"
	"strings"
	"unicode"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	utf "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/unicode/norm"
)

// Names follows the SDT of DVB, which names the programmes.
type Names struct {
	sections Sections
	read     map[uint8]Section
	names    map[uint16]string
}

// Of returns a programme's name, or "". It is printable text.
func (n *Names) Of(programme uint16) string { return n.names[programme] }

// Add takes each packet of the stream.
func (n *Names) Add(p Packet) {
	if p.PID() == SDTPID {
		n.sections.Add(p, n.readSection)
	}
}

func (n *Names) readSection(s Section) {
	const serviceTag, networkSize = 0x48, 3
	if s.Table() != TableSDT || len(s.Body()) < networkSize || bytes.Equal(s, n.read[s.number()]) {
		return
	}
	if n.read == nil || len(n.names) > 4*maxProgrammes {
		n.read, n.names = map[uint8]Section{}, map[uint16]string{}
	}
	n.read[s.number()] = bytes.Clone(s)
	for body := s.Body()[networkSize:]; len(body) >= 5; {
		end := min(len(body), 5+length12(body[3:]))
		// The descriptor is the service's type, then its provider and its name, each after its length.
		if d, _ := descriptor(string(body[5:end]), serviceTag); len(d) > 1 && len(d) > 2+int(d[1]) {
			d = d[2+int(d[1]):]
			n.names[binary.BigEndian.Uint16(body)] = decodeText(d[1:min(1+int(d[0]), len(d))])
		}
		body = body[end:]
	}
}

var iso8859 = map[byte]encoding.Encoding{
	1: charmap.ISO8859_1, 2: charmap.ISO8859_2, 3: charmap.ISO8859_3, 4: charmap.ISO8859_4, 5: charmap.ISO8859_5,
	6: charmap.ISO8859_6, 7: charmap.ISO8859_7, 8: charmap.ISO8859_8, 9: charmap.ISO8859_9, 10: charmap.ISO8859_10,
	11: charmap.Windows874, 13: charmap.ISO8859_13, 14: charmap.ISO8859_14, 15: charmap.ISO8859_15,
}

// decodeText reads a string of DVB, whose first bytes may choose a character set.
func decodeText(text string) string {
	var set encoding.Encoding
	switch {
	case text == "":
	case text[0] >= ' ':
		text = decodeLatin(text)
	case text[0] == 0x10 && len(text) >= 3:
		set, text = iso8859[text[2]], text[3:]
	case text[0] == 0x11:
		set, text = utf.UTF16(utf.BigEndian, utf.IgnoreBOM), text[1:]
	default: // 0x15, for UTF-8, needs no table
		set, text = iso8859[text[0]+4], text[1:]
	}
	if set != nil {
		text, _ = set.NewDecoder().String(text) // these replace what they cannot read
	}
	return strings.TrimSpace(strings.Map(func(r rune) rune {
		if !unicode.IsGraphic(r) || r == unicode.ReplacementChar {
			return -1
		}
		return r
	}, text))
}

// decodeLatin reads the ASCII and the accents of ISO 6937, in which an accent comes before its letter.
func decodeLatin(text string) string {
	const firstAccent = 0xc1
	accents := []rune("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u0308\u030a\u0327\u0332\u030b\u0328\u030c")
	var letters []rune
	for i := 0; i < len(text); i++ {
		if accent := int(text[i]) - firstAccent; accent >= 0 && accent < len(accents) && i+1 < len(text) {
			i++
			letters = append(letters, rune(text[i]), accents[accent])
		} else if text[i] <= unicode.MaxASCII {
			letters = append(letters, rune(text[i]))
		}
	}
	return norm.NFC.String(string(letters))
}
