package protocol

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// MaxNameLength is the most characters in the name of a stream or a node.
const MaxNameLength = 100

// Check accepts any printable text of bounded length that can end a URL.
// Whoever shows a name must still escape it.
func (s StreamName) Check() error {
	if s == "." || s == ".." {
		return fmt.Errorf("the stream name %q cannot be part of a URL: choose another", string(s))
	}
	return checkName("stream name", string(s))
}

// CheckNodeName accepts any printable text of bounded length. Whoever shows a
// name must still escape it.
func CheckNodeName(name string) error { return checkName("node name", name) }

func checkName(what, name string) error {
	if err := checkText(what, name, MaxNameLength); err != nil {
		return err
	}
	switch strings.TrimSpace(name) {
	case "":
		return fmt.Errorf("the %s is empty", what)
	case name:
		return nil
	}
	return fmt.Errorf("the %s %q begins or ends with a space: remove it", what, name)
}

// checkText accepts one line of text, of at most limit characters.
func checkText(what, text string, limit int) error {
	if !utf8.ValidString(text) {
		return fmt.Errorf("the %s %.40q is not UTF-8 text", what, text)
	}
	if n := utf8.RuneCountInString(text); n > limit {
		return fmt.Errorf("the %s %.40q… has %d characters: the most is %d", what, text, n, limit)
	}
	for _, r := range text {
		if unprintable(r) {
			return fmt.Errorf("the %s %.40q holds the control character %U: remove it", what, text, r)
		}
	}
	return nil
}

// unprintable reports what breaks a line, reorders the text after it, or cannot
// be put in XML. Joiners and direction marks pass: many scripts need them.
func unprintable(r rune) bool {
	return unicode.IsControl(r) ||
		r >= 0x2028 && r <= 0x202e || r >= 0x2066 && r <= 0x2069 || r == 0xfffe || r == 0xffff
}
