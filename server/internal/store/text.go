package store

import (
	"strings"
	"unicode"
)

// maxText is the most characters kept of a reason or other remark.
const maxText = 1000

// Printable reports whether r may stand in users' text. What may not could
// steer a terminal, break a line or reverse the text after it.
func Printable(r rune) bool {
	return !unicode.IsControl(r) && r != 0xFFFE && r != 0xFFFF &&
		!unicode.In(r, unicode.Zl, unicode.Zp) && (r < 0x202A || r > 0x202E) && (r < 0x2066 || r > 0x2069)
}

// clean makes text from a peer fit for both engines and for an SQL shell's terminal.
func clean[T ~string](text T) string { return shorten(string(text), maxText) }

func shorten(text string, limit int) string {
	kept := 0
	return strings.Map(func(r rune) rune {
		if kept++; kept > limit {
			return -1
		}
		if !Printable(r) {
			return ' '
		}
		return r
	}, text)
}

// nameKey is equal for names that a person would take for the same.
func nameKey(name string) string { return strings.ToLower(name) }
