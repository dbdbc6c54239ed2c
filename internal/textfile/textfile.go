// Package textfile decodes text as editors on any system save it.
package textfile

import (
	"bytes"
	"errors"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// ErrBinary is returned for data that is no text in any known encoding.
var ErrBinary = errors.New("it holds binary data, not text")

const byteOrderMark = "\ufeff"

// Decode returns data as UTF-8 with "\n" for every kind of line end. It reads
// UTF-8 and UTF-16 with or without a byte-order mark, and UTF-32 with one. A
// line that is not valid UTF-8 is taken for Windows-1252.
func Decode(data []byte) (string, error) { return western.Decode(data) }

// Decode is the package's Decode, with this code page for lines that are not UTF-8.
func (c CodePage) Decode(data []byte) (string, error) {
	if wide := wideEncoding(data); wide != nil {
		var err error
		if data, err = wide.NewDecoder().Bytes(data); err != nil {
			return "", ErrBinary
		}
	}
	// C programs leave a NUL at the end, and DOS tools a Ctrl-Z.
	data = bytes.TrimRight(data, "\x00\x1a")
	if bytes.IndexByte(data, 0) >= 0 {
		return "", ErrBinary
	}
	var text strings.Builder
	for line := range strings.Lines(lineEnds().Replace(string(data))) {
		// Files that were joined keep a mark at the start of each part.
		for strings.HasPrefix(line, byteOrderMark) {
			line = line[len(byteOrderMark):]
		}
		text.WriteString(c.line(line))
	}
	return text.String(), nil
}

// lineEnds also undoes a CRLF that was converted a second time.
func lineEnds() *strings.Replacer {
	return strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n")
}

// wideEncoding returns nil unless data is UTF-16 or UTF-32.
func wideEncoding(data []byte) encoding.Encoding {
	starts := func(mark string) bool { return bytes.HasPrefix(data, []byte(mark)) }
	switch {
	case starts("\xff\xfe\x00\x00"), starts("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case starts("\xff\xfe"), starts("\xfe\xff"):
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	}
	// Without a mark, UTF-16 shows by the zero half of each ASCII character.
	var little, big int
	for i := 0; i+1 < len(data); i += 2 {
		switch {
		case data[i] != 0 && data[i+1] == 0:
			little++
		case data[i] == 0 && data[i+1] != 0:
			big++
		}
	}
	switch half := max(len(data)/4, 1); {
	case little > half:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case big > half:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}
