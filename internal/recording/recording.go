// Package recording holds the rules by which peers and the server agree on
// where a recording begins and ends, and on what it is called.
package recording

import (
	"errors"
	"fmt"
	"hash/fnv"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"charms/protocol"
)

const (
	// A recording without an event ends after Silence, or when it is Longest.
	Silence = 30 * time.Second
	Longest = time.Hour
	// Skew is the most that two nodes' times for one packet differ: dishes lie up
	// to 800 ms apart, and a slow line leaves the server's time a second in doubt.
	Skew = 3 * time.Second
	// runOn is how long after a cut the packets within Skew of it are on every disk.
	runOn = 10 * time.Second
	// MaxHeld is the most recordings that one node knows of, which fits one message.
	MaxHeld = 1000
	// maxLength is a day more than the longest event, and maxTitle is the most that Media allows.
	maxLength = 32 * 24 * time.Hour
	maxTitle  = 256
)

var idForm = regexp.MustCompile(`^[a-z0-9][a-z0-9-]{0,63}$`)

// placeholders are what encoders write where nobody gave a title.
var placeholders = []string{"-", "no name", "unnamed", "session streamed with gstreamer", "stream", "media presentation", "service01"}

// Title returns a stream's own title, or nothing if that is only its encoder's placeholder.
func Title(own string) string {
	if own = strings.TrimSpace(own); slices.Contains(placeholders, strings.ToLower(own)) {
		return ""
	}
	return own
}

// Tracks returns a hash that is equal for media that are the Same. It is
// stored and sent, so it must never change.
func Tracks(media protocol.Media) uint32 {
	const firstDynamic = 96
	hash := fnv.New32a()
	for _, track := range media.Tracks {
		var formats []string
		for _, f := range track.Formats {
			text := fmt.Sprint(f.PayloadType)
			if f.PayloadType >= firstDynamic {
				text += fmt.Sprintf("/%s/%d/%d", strings.ToLower(f.Encoding), f.ClockRate, max(f.Channels, 1))
			}
			formats = append(formats, text)
		}
		slices.Sort(formats)
		_, _ = fmt.Fprintf(hash, "%s %t %s\n", track.Kind, track.Bare, strings.Join(formats, " "))
	}
	return hash.Sum32()
}

// NewID names a recording that begins. All nodes name an event's alike; of the
// names that they give any other, the server keeps the first that it hears.
func NewID(r protocol.Recording) protocol.RecordingID {
	hash := fnv.New32a()
	_, _ = fmt.Fprintf(hash, "%s\n%d", r.Stream, r.Tracks)
	if r.Event != 0 {
		return protocol.RecordingID(fmt.Sprintf("event-%d-%08x", r.Event, hash.Sum32()))
	}
	return protocol.RecordingID(fmt.Sprintf("%s-%08x", r.Start.Time().Format("20060102-150405"), hash.Sum32()))
}

// Check reports whether a recording that another program describes can be used.
func Check(r protocol.Recording) error {
	switch {
	case !idForm.MatchString(string(r.ID)):
		return fmt.Errorf("%.70q is not the ID of a recording", r.ID)
	case r.Start < 0 || r.End < r.Start || r.End-r.Start > protocol.Instant(maxLength.Milliseconds()) || r.End > 1<<47:
		return errors.New("the recording's times cannot be")
	case utf8.RuneCountInString(r.Title) > maxTitle || strings.ContainsFunc(r.Title, func(c rune) bool { return c < ' ' }):
		return errors.New("the recording's title is not one short line")
	}
	return r.Stream.Check()
}

// SameTape reports whether two recordings are of one stream with the same tracks.
func SameTape(a, b protocol.Recording) bool { return a.Stream == b.Stream && a.Tracks == b.Tracks }

// Continues reports whether a packet outside any event belongs to a recording of its tape.
func Continues(r protocol.Recording, at protocol.Instant) bool {
	return r.Event == 0 && at > r.Start.Add(-Silence) && at < r.End.Add(Silence) && at < r.Start.Add(Longest)
}

// Over reports whether a recording has ended. eventEnd is 0 unless its event is on the timetable.
func Over(r protocol.Recording, eventEnd, now protocol.Instant) bool {
	switch {
	case r.Start > now.Add(Longest): // it was made by a clock that was wrong
		return true
	case eventEnd != 0:
		return now >= eventEnd.Add(runOn)
	case r.Event == 0 && now >= max(r.End, r.Start.Add(Longest)).Add(runOn):
		return true
	}
	return now >= r.End.Add(Silence)
}

// Nearly returns how many of a recording's packets a copy may hold and still
// lack none: each node finds the ends by its own clock.
func Nearly(r protocol.Recording, packets int64) int64 {
	share := float64(Skew) / float64(max(r.End.Sub(r.Start), Skew))
	return packets - int64(share*float64(packets))
}
