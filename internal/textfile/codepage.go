package textfile

import (
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
)

// CodePage is one of the encodings from before Unicode. A file does not say which it is in.
type CodePage struct {
	// Name is for people.
	Name   string
	decode func(legacy string) string
}

var western = CodePage{Name: "Western European (Windows-1252)", decode: func(legacy string) string {
	text, _ := charmap.Windows1252.NewDecoder().String(legacy) // it has a character for every byte
	return text
}}

// line decodes one that is not UTF-8. Where most of it is, as after an edit
// with an old editor, only the stray bytes are taken to be in the code page.
func (c CodePage) line(line string) string {
	if utf8.ValidString(line) {
		return line
	}
	var mended strings.Builder
	var wide, stray int
	for rest := line; rest != ""; {
		r, size := utf8.DecodeRuneInString(rest)
		part := rest[:size]
		if size > 1 {
			wide++
		} else if r == utf8.RuneError {
			part, stray = c.decode(part), stray+1
		}
		mended.WriteString(part)
		rest = rest[size:]
	}
	if wide > stray {
		return mended.String()
	}
	return c.decode(line)
}
