package archive

import (
	"time"

	"charms/internal/recording"
	"charms/protocol"
)

// This file is the keeper's side of the control connection.

// A recording that grows is told of this often: by its source, and by others.
// With the server's own delay, both stay well within recording.Silence.
const sourceReports, hostReports = 5 * time.Second, 10 * time.Second

// Attach gives the way to a server that knows recordings, or nil when that has ended.
func (k *Keeper) Attach(send func(protocol.Body), mesh Mesh) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.send = nil
	for _, l := range k.links {
		k.drop(l, "the connection to the server has ended")
	}
	k.send, k.mesh, k.greeted = send, mesh, false
	for _, e := range k.catalog.entries {
		e.told = protocol.Holding{}
		e.job.reconsider()
	}
	k.announce()
}

// Handle takes a message from the server, and ignores those that are not about the past.
func (k *Keeper) Handle(body protocol.Body) {
	k.mu.Lock()
	defer k.mu.Unlock()
	switch m := body.(type) {
	case *protocol.Timetable:
		k.catalog.unsaved = true
		k.enforce()
		k.announce()
	case *protocol.Recordings:
		k.listed(m)
	case *protocol.FetchSession:
		k.open(m)
	case *protocol.Fetching:
		if e := k.catalog.find(m.Recording); e != nil {
			k.answered(e, m)
		}
	case *protocol.Close:
		if l := k.links[m.Session]; l != nil {
			k.drop(l, m.Reason)
		}
	}
}

func (k *Keeper) listed(m *protocol.Recordings) {
	named := map[*entry]bool{}
	for _, l := range m.Listed {
		if recording.Check(l.Recording) != nil {
			continue
		}
		e, former := k.catalog.learn(l)
		if former != nil {
			k.closeLinks(former, "the recording has another name now")
		}
		if named[e] = true; e != nil && l.Forbidden {
			k.doom(e)
		}
	}
	for _, e := range k.catalog.entries {
		e.Listed = e.Listed && (!m.All || named[e])
	}
	for _, id := range m.Gone {
		if e := k.catalog.find(id); e != nil {
			e.Listed = false
		}
	}
	k.review()
	k.announce()
}

// report tells the server what has changed, and reports whether it has put anything off.
func (k *Keeper) report() (untold bool) {
	if k.send == nil {
		return false
	}
	var m protocol.Holdings
	for _, e := range k.catalog.entries {
		h, every := e.holding(), hostReports
		if e.Source {
			every = sourceReports
		}
		urgent := h.Recording.ID != e.told.Recording.ID || h.Shape != e.told.Shape || h.Whole != e.told.Whole
		switch {
		case h == e.told:
			continue
		case !urgent && time.Since(e.toldAt) < every:
			untold = true
			continue
		case e.held():
			m.Held = append(m.Held, h)
		default:
			m.Gone = append(m.Gone, e.ID)
		}
		e.told, e.toldAt = h, time.Now()
	}
	if !k.greeted || len(m.Held)+len(m.Gone) > 0 {
		k.greeted = true
		k.send(&m)
	}
	return untold
}

// holding is zero for an entry that is not held.
func (e *entry) holding() (h protocol.Holding) {
	if !e.held() {
		return h
	}
	for _, span := range e.spans() {
		h.Length += span.To - span.From
	}
	h.Recording, h.Source, h.Packets, h.Holes = e.Recording, e.Source, e.survey.Packets, e.survey.Holes
	h.Shape, h.Whole = e.shape(), e.Checked
	return h
}
