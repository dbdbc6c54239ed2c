package calendar

import (
	"bytes"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"
)

// FeedType is the media type of a Feed.
const FeedType = "text/calendar; charset=utf-8"

// Entry is one event of a Feed.
type Entry struct {
	// UID stays the same when the event is changed, and Revision then rises.
	UID                string
	Revision           int
	Title, Description string
	Start, End         time.Time
}

// Feed returns an iCalendar file (RFC 5545). Each time of a series is an entry
// of its own, in UTC, so a reader needs neither rules nor zones.
func Feed(entries []Entry, now time.Time) []byte {
	var b bytes.Buffer
	stamp := func(t time.Time) string { return t.UTC().Format("20060102T150405Z") }
	text := strings.NewReplacer(`\`, `\\`, ";", `\;`, ",", `\,`, "\n", `\n`, "\r", "").Replace
	writeLines(&b, "BEGIN:VCALENDAR", "VERSION:2.0", "PRODID:-//CHARMS//Programme//EN",
		"X-WR-CALNAME:CHARMS programme", "REFRESH-INTERVAL;VALUE=DURATION:PT1H", "X-PUBLISHED-TTL:PT1H")
	for _, e := range entries {
		writeLines(&b, "BEGIN:VEVENT", "UID:"+text(e.UID), "SEQUENCE:"+strconv.Itoa(e.Revision), "DTSTAMP:"+stamp(now),
			"DTSTART:"+stamp(e.Start), "DTEND:"+stamp(e.End), "SUMMARY:"+text(e.Title), "DESCRIPTION:"+text(e.Description), "END:VEVENT")
	}
	writeLines(&b, "END:VCALENDAR")
	return b.Bytes()
}

// writeLines folds each line at 75 bytes, and never within a character.
func writeLines(b *bytes.Buffer, lines ...string) {
	const limit = 75
	for _, line := range lines {
		for room := limit; len(line) > room; room = limit - len(" ") {
			cut := room
			for cut > room-utf8.UTFMax && !utf8.RuneStart(line[cut]) {
				cut--
			}
			b.WriteString(line[:cut] + "\r\n ")
			line = line[cut:]
		}
		b.WriteString(line + "\r\n")
	}
}
