package sheet

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/htmlindex"

	"charms/internal/textfile"
)

// decode returns a file as text, and a remark if its code page was a guess.
func decode(data []byte, encoding string) (text, remark string, err error) {
	if bytes.HasPrefix(data, []byte("PK\x03\x04")) || bytes.HasPrefix(data, []byte("\xd0\xcf\x11\xe0")) {
		return "", "", errors.New(`the list is a workbook, not text: save it as "CSV UTF-8", or copy its cells and paste them`)
	}
	if encoding != "" {
		codePage, err := htmlindex.Get(encoding)
		if err != nil {
			return "", "", fmt.Errorf("%.40q is not an encoding: give one such as windows-1250, windows-1251, gbk or shift_jis", encoding)
		}
		if data, err = codePage.NewDecoder().Bytes(data); err != nil {
			return "", "", fmt.Errorf("the list is not in %s: %w", encoding, err)
		}
	}
	if text, err = textfile.Decode(data); err != nil {
		return "", "", fmt.Errorf("the list cannot be read: %w", err)
	}
	const advice = `save the list as "CSV UTF-8", or name its encoding, such as windows-1251`
	guessed := !utf8.Valid(data) && !bytes.Contains(bytes.TrimRight(data, "\x00"), []byte{0}) // else it is UTF-16 or UTF-32
	if i := slices.IndexFunc(bytes.Split(data, []byte("\n")), damagedUTF8); guessed && i >= 0 {
		return "", "", fmt.Errorf("line %d looks like UTF-8, but has bytes that are not: type it again, or %s", i+1, advice)
	}
	for i, line := range strings.Split(text, "\n") {
		switch run := longestNonASCII(line); {
		case strings.ContainsRune(line, utf8.RuneError):
			return "", "", fmt.Errorf("line %d has lost some of its letters, and reads %.40q: %s", i+1, line, advice)
		case guessed && run >= 3: // no Western word has so many accents in a row
			return "", "", fmt.Errorf("line %d is not UTF-8, nor Western European text: %s", i+1, advice)
		case guessed && run > 0 && remark == "":
			remark = fmt.Sprintf("the list is not UTF-8, and was taken for windows-1252, in which line %d reads %.60q; if that is wrong, %s", i+1, line, advice)
		}
	}
	return text, remark, nil
}

// damagedUTF8 reports whether a line has more accents in UTF-8 than stray bytes. A code page would garble them all.
func damagedUTF8(line []byte) bool {
	var sound, stray int
	for _, r := range string(line) {
		if r == utf8.RuneError {
			stray++
		} else if r >= utf8.RuneSelf {
			sound++
		}
	}
	return stray > 0 && sound > stray
}

func longestNonASCII(line string) (longest int) {
	run := 0
	for _, r := range line {
		if run++; r < 'À' || r > 'ÿ' {
			run = 0
		}
		if r >= utf8.RuneSelf {
			longest = max(longest, run, 1)
		}
	}
	return longest
}
