package attendance

import (
	"slices"
	"sync"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
)

// Register takes the attendance of one stream. It is safe for concurrent use.
type Register struct {
	stream protocol.StreamName

	mu      sync.Mutex
	entries map[protocol.NodeID]*entry
}

type entry struct {
	Record
	// last is the node's latest report, which holds until the next.
	last protocol.StreamReport
}

// NewRegister goes on from the records that were saved earlier.
func NewRegister(stream protocol.StreamName, earlier []Record) *Register {
	r := &Register{stream: stream, entries: map[protocol.NodeID]*entry{}}
	for _, record := range earlier {
		r.entries[record.Node] = &entry{Record: record}
	}
	return r
}

// Stream returns the stream whose attendance it takes.
func (r *Register) Stream() protocol.StreamName { return r.stream }

// Report adds what a node has told of the stream.
func (r *Register) Report(node protocol.NodeID, report protocol.StreamReport) {
	r.mu.Lock()
	defer r.mu.Unlock()
	e := r.entries[node]
	if e == nil {
		return
	}
	e.last = report
	e.Viewers = max(e.Viewers, report.Viewers)
	e.Packets += report.Packets
	e.Repaired += report.Dish.Repaired + report.Socket.Repaired + report.Path.Repaired + report.Congestion.Repaired
	e.Lost.Dish += report.Dish.Unrepaired
	e.Lost.Socket += report.Socket.Unrepaired
	e.Lost.Path += report.Path.Unrepaired
	e.Lost.Congestion += report.Congestion.Unrepaired
	worse := []protocol.Thinning{"", protocol.ThinPictures, protocol.ThinSlides, protocol.ThinSound}
	// Test packets hold no pictures, so what is left of them says nothing of a lecture.
	if !r.stream.IsRehearsal() && slices.Index(worse, report.Thinning) > slices.Index(worse, e.Thinning) {
		e.Thinning = report.Thinning
	}
}

// Count takes the time that has just passed to have been as the picture shows.
// It counts the booked nodes, and every classroom that has asked for the stream.
func (r *Register) Count(p *live.Picture, booked []protocol.NodeID, passed time.Duration) {
	m := momentOf(p, r.stream)
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, id := range booked {
		r.entry(id).Booked = true
	}
	for id := range m.asking {
		if role := p.Node(id).Role; role == protocol.RoleHost || role == protocol.RoleRelayer {
			r.entry(id)
		}
	}
	present := make(map[protocol.NodeID]bool, len(booked))
	for _, id := range booked {
		present[id] = true
	}
	for id, e := range r.entries {
		if _, asks := m.asking[id]; asks || present[id] { // one that was not booked, or no longer is, may leave
			m.count(e, passed)
		}
	}
}

func (r *Register) entry(id protocol.NodeID) *entry {
	if r.entries[id] == nil {
		r.entries[id] = &entry{Record: Record{Node: id}}
	}
	return r.entries[id]
}

// Records returns the counts so far.
func (r *Register) Records() []Record {
	r.mu.Lock()
	defer r.mu.Unlock()
	records := make([]Record, 0, len(r.entries))
	for _, e := range r.entries {
		records = append(records, e.Record)
	}
	return records
}

// moment is one stream in one picture.
type moment struct {
	picture *live.Picture
	stream  live.Stream
	// asking holds the hosts of the stream, each with why it waits, if it does.
	asking map[protocol.NodeID]live.WaitCause
	// fed holds the nodes that have an open main, or a dish that hears.
	fed map[protocol.NodeID]bool
	// sound is set if some dish hears the stream without a fault.
	sound bool
}

func momentOf(p *live.Picture, name protocol.StreamName) moment {
	m := moment{picture: p, stream: p.Stream(name), asking: map[protocol.NodeID]live.WaitCause{}, fed: map[protocol.NodeID]bool{}}
	for i := range p.Sessions {
		if s := &p.Sessions[i]; s.Stream == name && s.Role == protocol.Main && !s.Fill {
			m.asking[s.Host], m.fed[s.Host] = "", m.fed[s.Host] || s.State == protocol.Active
		}
	}
	for i := range p.Waiting {
		if w := &p.Waiting[i]; w.Stream == name {
			m.asking[w.Host] = w.Cause
		}
	}
	for _, dish := range m.stream.Dishes {
		m.fed[dish.Node] = dish.Hears()
		m.sound = m.sound || dish.Hears() && dish.Fault == ""
	}
	return m
}

func (m moment) count(e *entry, passed time.Duration) {
	node := m.picture.Node(e.Node)
	switch {
	case !m.stream.Heard() || m.stream.Ended: // a classroom that is switched off meanwhile misses nothing
		e.Missed.NoSignal += passed
	case m.fed[e.Node] && e.last.Health != protocol.Silent:
		e.receive(passed, m.sound)
	case !node.Online:
		e.Missed.Offline += passed
	case m.stream.Name.IsRehearsal() && !slices.Contains(node.Features, protocol.FeatureRehearsal):
		e.Missed.Outdated += passed
	case m.asking[e.Node] == live.WaitNoRoom:
		e.Missed.NoRoom += passed
	case m.asking[e.Node] == live.WaitUnreachable:
		e.Missed.Unreachable += passed
	default:
		e.Missed.Connecting += passed
	}
}

func (e *entry) receive(passed time.Duration, sound bool) {
	e.Received += passed
	if !sound {
		e.Broken += passed
	}
	if e.last.Viewers > 0 {
		e.Watched += passed
	}
	switch {
	case e.last.Health == protocol.Narrow || e.last.Thinning != "":
		e.Thinned += passed
	case e.last.Health == protocol.Degraded:
		e.Degraded += passed
	}
}
