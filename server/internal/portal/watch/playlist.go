package watch

import (
	"cmp"
	"encoding/xml"
	"fmt"
	"strings"
	"unicode"
)

// Entry is one stream of a playlist.
type Entry struct {
	Title string
	// URL is a Place's RTSP address.
	URL string
}

// M3U writes an extended M3U playlist in UTF-8.
func M3U(entries []Entry) []byte {
	out := []byte("#EXTM3U\n")
	for _, e := range entries {
		out = fmt.Appendf(out, "#EXTINF:-1,%s\n%s\n", cmp.Or(oneLine(e.Title), "Stream"), e.URL)
	}
	return out
}

// oneLine keeps a title from starting a line of its own, which a player would open.
func oneLine(title string) string {
	return strings.Join(strings.FieldsFunc(title, func(r rune) bool {
		return unicode.IsSpace(r) || unicode.IsControl(r)
	}), " ")
}

// SMIL writes a SMIL 2.0 playlist.
func SMIL(entries []Entry) []byte {
	out := []byte(xml.Header + `<smil xmlns="http://www.w3.org/2001/SMIL20/Language">` + "\n  <body>\n    <seq>\n")
	for _, e := range entries {
		out = fmt.Appendf(out, "      <video src=\"%s\" title=\"%s\"/>\n", attribute(e.URL), attribute(oneLine(e.Title)))
	}
	return append(out, "    </seq>\n  </body>\n</smil>\n"...)
}

func attribute(text string) string {
	var b strings.Builder
	_ = xml.EscapeText(&b, []byte(text)) // a Builder never fails
	return b.String()
}
