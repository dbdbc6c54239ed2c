package web

import (
	"cmp"
	"net/url"
	"slices"
	"strconv"
	"time"

	"charms/internal/player"
	rules "charms/internal/recording"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// recording is a stream.Recording as the pages and their scripts get it.
type recording struct {
	ID       protocol.RecordingID `json:"id"`
	Stream   protocol.StreamName  `json:"stream"`
	Title    string               `json:"title"`
	Start    time.Time            `json:"start"`
	Length   float64              `json:"length"`
	Held     [][2]float64         `json:"held"`
	Live     bool                 `json:"live"`
	Complete bool                 `json:"complete"`
	Fetching bool                 `json:"-"`
	Sources  int                  `json:"sources"`
	Percent  int                  `json:"-"`
	// Page plays it, and Files starts the paths of its file and of the request to fetch it.
	Page  string `json:"page"`
	Files string `json:"-"`
}

func newRecording(r stream.Recording) *recording {
	id := url.PathEscape(string(r.ID))
	out := &recording{
		ID: r.ID, Stream: r.Stream, Title: cmp.Or(r.Title, string(r.Stream)), Start: r.Start, Length: r.Length.Seconds(), Held: [][2]float64{},
		Live: r.Live, Complete: r.Complete, Fetching: r.Fetching, Sources: r.Sources, Percent: int(100 * r.Progress()),
		Page: "/replay/" + id, Files: "/recordings/" + id,
	}
	for _, span := range r.Held {
		out.Held = append(out.Held, [2]float64{span.From.Seconds(), span.To.Seconds()})
	}
	return out
}

// Minutes is the length for a list, rounded up.
func (r *recording) Minutes() int { return max(1, int(r.Length+59)/60) }

// Fetchable reports whether there is a rest to ask for.
func (r *recording) Fetchable() bool { return r.Percent < 100 && !r.Fetching }

// Progress says how much is here, and is empty if all is.
func (r *recording) Progress(w *player.Words) string {
	switch percent := strconv.Itoa(r.Percent); {
	case r.Percent == 100:
		return ""
	case !r.Fetching:
		return w.Say("recording.held", percent)
	case r.Sources == 0:
		return w.Say("recording.seeking", percent)
	default:
		return w.Say("recording.fetching", percent, strconv.Itoa(r.Sources))
	}
}

func (s *Site) recordings() []stream.Recording {
	if s.config.Archive == nil {
		return nil
	}
	return s.config.Archive.Recordings()
}

// newestRecording returns nil if none fits.
func (s *Site) newestRecording(fits func(stream.Recording) bool) *recording {
	all := s.recordings()
	if i := slices.IndexFunc(all, fits); i >= 0 {
		return newRecording(all[i])
	}
	return nil
}

// recordingOf returns a lecture's own recording, and not that of what the source sent after its end.
func (s *Site) recordingOf(l *lecture) *recording {
	return s.newestRecording(func(r stream.Recording) bool {
		return l != nil && r.Stream == l.Stream && r.Start.Before(l.End) && r.Start.Add(r.Length).After(l.Start)
	})
}

// recordingByID also finds one by a name that it had before the server gave it another.
func (s *Site) recordingByID(id protocol.RecordingID) *recording {
	return s.newestRecording(func(r stream.Recording) bool { return r.ID == id || slices.Contains(r.Aliases, id) })
}

// sequel returns the recording in which the stream goes on with no pause, as after an hour or an event's end, or nil.
func (s *Site) sequel(to *recording) (next *recording) {
	end := to.Start.Add(time.Duration(to.Length * float64(time.Second)))
	for _, r := range s.recordings() {
		if r.Stream == to.Stream && r.Start.After(to.Start) && r.Start.Sub(end) < rules.Silence && r.Start.Add(r.Length).After(end) {
			next = newRecording(r)
		}
	}
	return next
}

// lacking returns how many seconds after a place are not on this host.
func (r *recording) lacking(from float64) float64 {
	lacking := r.Length - from
	for _, span := range r.Held {
		lacking -= max(0, span[1]-max(span[0], from))
	}
	return lacking
}
