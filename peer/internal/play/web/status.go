package web

import (
	"encoding/json"
	"net/http"
	"slices"
	"time"

	"charms/peer/internal/stream"
	"charms/protocol"
)

// phase says why nothing comes, where that is no fault.
type phase string

const (
	phaseEnded  phase = "ended"  // by the server, the timetable or a recording
	phaseBefore phase = "before" // the next lecture is yet to begin
	phaseOffAir phase = "off"    // nothing is sent, and nothing is due
)

type status struct {
	Health   protocol.Health `json:"health"`
	Words    string          `json:"words"`
	Main     string          `json:"main"`
	Backup   string          `json:"backup"`
	Rate     protocol.Rate   `json:"rate_bps"`
	RTT      int64           `json:"rtt_ms"`
	Repaired int64           `json:"repaired"`
	Lost     int64           `json:"lost"`

	Phase     phase      `json:"phase,omitempty"`
	Lecture   *lecture   `json:"lecture,omitempty"`
	Recording *recording `json:"recording,omitempty"`
}

func (s *Site) status(w http.ResponseWriter, r *http.Request) {
	name, t := streamName(r), s.timetable()
	link := s.config.Library.Status(name)
	answer := status{
		Health: link.Health, Words: wordsFor(r).Translate(link.Words), Main: link.Main, Backup: link.Backup,
		Rate: link.Rate, RTT: link.RTT.Milliseconds(), Repaired: link.Repaired, Lost: link.Lost,
		Lecture: t.lecture(t.of(name).nearest()),
	}
	if link.Ended {
		answer.Recording = s.recordingOf(answer.Lecture)
	}
	if answer.Recording == nil {
		answer.Recording = s.newestRecording(func(r stream.Recording) bool {
			return r.Stream == name && (r.Live || t.now.Sub(r.Start.Add(r.Length)) < lately)
		})
	}
	// A dish goes on offering a source that has stopped. That shows in a link with nothing on it, and a recording that has ended.
	stopped := link.Main != "" && !link.CutOff && answer.Recording != nil && !answer.Recording.Live
	if link.Health == protocol.Silent && (link.Ended || stopped || s.isOffAir(r, link)) {
		answer.Phase = answer.quietPhase(t.now, link.Ended)
	}
	writeJSON(w, answer)
}

// isOffAir tells a stream that nobody sends from one that does not reach this host.
func (s *Site) isOffAir(r *http.Request, link stream.Status) bool {
	return !link.CutOff && !slices.ContainsFunc(s.listings(r.Context()), func(l protocol.Listing) bool { return l.Name == streamName(r) && l.Rate > 0 })
}

// quietPhase is empty during a lecture, when silence is a fault, unless the server has ended that.
func (s status) quietPhase(now time.Time, ended bool) phase {
	switch l := s.Lecture; {
	case l != nil && l.Running && !ended:
		return ""
	case l != nil && l.Start.After(now) && (s.Recording == nil || l.Start.Sub(now) < soon):
		return phaseBefore
	case ended || l != nil && l.Ended || s.Recording != nil:
		return phaseEnded
	}
	return phaseOffAir
}

func writeJSON(w http.ResponseWriter, value any) {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(value) // it fails only when the page has gone
}
