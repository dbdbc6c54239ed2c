package textfile

import (
	"errors"
	"strings"
	"testing"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const sample = "name = “Café €5”\nport = 5004\n"

func TestEveryEncodingAndLineEndReadsTheSame(t *testing.T) {
	for name, enc := range map[string]encoding.Encoding{
		"UTF-8":              unicode.UTF8,
		"UTF-8 with mark":    unicode.UTF8BOM,
		"UTF-16LE with mark": unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE with mark": unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16LE":           unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16BE":           unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		"UTF-32LE with mark": utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
		"UTF-32BE with mark": utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
		"Windows' code page": charmap.Windows1252,
	} {
		for _, end := range []string{"\n", "\r\n", "\r", "\r\r\n"} {
			data, err := enc.NewEncoder().String(strings.ReplaceAll(sample, "\n", end))
			if err != nil {
				t.Fatal(err)
			}
			if got, err := Decode([]byte(data)); got != sample || err != nil {
				t.Errorf("%s with %q: got %q, %v", name, end, got, err)
			}
		}
	}
}

func TestFilesThatWereJoinedOrPadded(t *testing.T) {
	for data, want := range map[string]string{
		"\ufeffa\n\ufeffb\n":   "a\nb\n",
		"caf\xe9\ncafé\n":      "café\ncafé\n",
		"città, caf\xe9, età":  "città, café, età",
		"\xc9\x94 \xe9t\xe9":   "É” été",
		"some text\n\x00":      "some text\n",
		"some text\r\n\x1a":    "some text\n",
		"\ufeff\ufeffdouble\n": "double\n",
		"":                     "",
	} {
		if got, err := Decode([]byte(data)); got != want || err != nil {
			t.Errorf("%q: got %q, %v", data, got, err)
		}
	}
}

func TestBinaryIsRefused(t *testing.T) {
	if _, err := Decode([]byte("PK\x03\x04\x14\x00\x00\x00\x08\x00word/document.xml")); !errors.Is(err, ErrBinary) {
		t.Errorf("got %v", err)
	}
}

func FuzzDecode(f *testing.F) {
	for _, seed := range []string{sample, "\xff\xfea\x00\r\x00", "\xfe\xff\xd8\x00", "\xff\xfe\x00\x00a", "\x81\xe9"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if text, _ := Decode(data); !utf8.ValidString(text) || strings.ContainsAny(text, "\r\x00") {
			t.Errorf("got %q", text)
		}
	})
}
