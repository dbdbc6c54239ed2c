package sdp

import (
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"
	"unicode"

	"charms/internal/textfile"
	"charms/protocol"
)

// These bound the work of matching attributes to tracks.
const (
	maxLines    = 2048
	maxSections = 2 * protocol.MaxTracks
)

// line is one "x=value" line.
type line struct {
	number int
	kind   byte
	value  string
}

func (l line) errorf(format string, args ...any) error {
	return fmt.Errorf("line %d (%.60q): %w", l.number, string(l.kind)+"="+l.value, fmt.Errorf(format, args...))
}

// section is the lines of the session, or those of one track with its m= first.
type section []line

// attributes yields the a= lines of a name, each with the text after the name.
func (s section) attributes(name string) iter.Seq2[line, string] {
	return func(yield func(line, string) bool) {
		for _, l := range s {
			if l.kind != 'a' || len(l.value) < len(name) || !strings.EqualFold(l.value[:len(name)], name) {
				continue
			}
			rest := l.value[len(name):]
			if rest != "" && rest[0] != ':' && rest[0] != ' ' && rest[0] != '=' {
				continue
			}
			if !yield(l, strings.TrimLeft(rest, ":= ")) {
				return
			}
		}
	}
}

func (s section) ofKind(kind byte) []line {
	var found []line
	for _, l := range s {
		if l.kind == kind {
			found = append(found, l)
		}
	}
	return found
}

type document struct {
	session section
	media   []section
	notes   []string
}

// ofKind returns the lines of a kind, wherever they stand.
func (d document) ofKind(kind byte) []line {
	found := d.session.ofKind(kind)
	for _, s := range d.media {
		found = append(found, s.ofKind(kind)...)
	}
	return found
}

func (d document) first(kind byte) string {
	if found := d.ofKind(kind); len(found) > 0 {
		return found[0].value
	}
	return ""
}

// split decodes data and groups its lines. Lines of any other shape, such as
// a tool's chatter around a pasted description, are skipped.
func split(data []byte) (document, error) {
	if len(data) > maxSize {
		return document{}, errors.New("not an SDP file: it is over 1 MB; a source is a live stream, not a recording")
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return document{}, fmt.Errorf("not an SDP file: %w; save it as plain text", err)
	}
	if err := otherFormat(text); err != nil {
		return document{}, err
	}
	var doc document
	number := 0
	for raw := range strings.Lines(text) {
		if number++; number > maxLines {
			return document{}, fmt.Errorf("not an SDP file: it has over %d lines", maxLines)
		}
		l, ok := parseLine(number, raw)
		switch {
		case !ok:
		case l.kind == 'v' && len(doc.media) > 0 && doc.first('v') != "":
			doc.notes = append(doc.notes, l.errorf("a second description begins here, and is left out").Error())
			return doc, nil
		case l.kind == 'm' && len(doc.media) == maxSections:
			return document{}, l.errorf("a stream can have at most %d tracks: split the file", protocol.MaxTracks)
		case l.kind == 'm':
			doc.media = append(doc.media, section{l})
		case len(doc.media) > 0:
			doc.media[len(doc.media)-1] = append(doc.media[len(doc.media)-1], l)
		default:
			doc.session = append(doc.session, l)
		}
	}
	switch {
	case len(doc.media) > 0:
		return doc, nil
	case len(doc.session) > 0:
		return document{}, errors.New(`no media: there is no line like "m=video 5004 RTP/AVP 96"; the file may have been cut short`)
	}
	return document{}, errors.New(`not an SDP file: it has no line like "v=0" or "m=video 5004 RTP/AVP 96"`)
}

// parseLine forgives case, odd spaces, invisible characters and the ">" of a quoted e-mail.
func parseLine(number int, raw string) (line, bool) {
	key, value, found := strings.Cut(raw, "=")
	key = strings.ToLower(strings.TrimLeft(plain(key), "> "))
	if !found || len(key) != 1 || key[0] < 'a' || key[0] > 'z' {
		return line{}, false
	}
	if key != "s" { // a title may need its joiners
		value = plain(value)
	}
	return line{number: number, kind: key[0], value: strings.TrimSpace(value)}, true
}

// plain drops invisible characters, and leaves single spaces between words.
func plain(s string) string {
	visible := strings.Map(func(r rune) rune {
		if unicode.Is(unicode.Cf, r) {
			return -1
		}
		return r
	}, s)
	return strings.Join(strings.Fields(visible), " ")
}

// otherFormat recognises what people save in the belief that it is an SDP file.
func otherFormat(text string) error {
	text = strings.ToLower(strings.TrimSpace(text))
	starts := func(prefixes ...string) bool {
		return slices.ContainsFunc(prefixes, func(p string) bool { return strings.HasPrefix(text, p) })
	}
	switch {
	case text == "":
		return errors.New("the file is empty: get the SDP again from whoever sends the stream")
	case starts("<") && (strings.Contains(text, "<html") || starts("<!doctype html")):
		return errors.New("this is an HTML web page, not an SDP file: the download may have needed a sign-in")
	case starts(`{\rtf`):
		return errors.New("this is a rich-text document, not an SDP file: save it as plain text")
	case starts("#extm3u", "[playlist]", "udp://", "rtp://", "rtsp://"):
		return errors.New("this is a playlist, not an SDP file: give the address inside it as the source")
	}
	return nil
}
