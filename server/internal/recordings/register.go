package recordings

import (
	"context"
	"maps"
	"slices"
	"time"

	"charms/internal/recording"
	"charms/protocol"
	"charms/server/internal/store"
)

const (
	// maxRecords is a year of hours on two streams.
	maxRecords = 20_000
	// forgetAfter is how long a node that is away counts as holding what it did.
	forgetAfter = 14 * day
	// progressStep is the least growth of a copy that the views are told of.
	progressStep = 30 * time.Second
)

// register holds the recordings and their copies. It touches no socket or clock.
type register struct {
	records map[protocol.RecordingID]*record
	held    map[protocol.NodeID]map[*record]bool
	// away holds since when each holder has not been connected.
	away map[protocol.NodeID]time.Time
	// active are those that are being made or have changed, and gone those that nodes are to forget.
	active  map[*record]bool
	gone    []*record
	unsaved map[rowKey]bool
}

// rowKey names a recording's row, or that of a copy if node is set.
type rowKey struct {
	id   protocol.RecordingID
	node protocol.NodeID
}

type record struct {
	protocol.Recording
	copies map[protocol.NodeID]*holding
	over   bool
	// told is what nodes last heard, and toldAt when. changed asks for them to hear again.
	told    protocol.ListedRecording
	toldAt  time.Time
	changed bool
}

// holding is one node's copy.
type holding struct {
	protocol.Holding
	heard time.Time
	// stored is its Length as the views have it.
	stored time.Duration
}

func newRegister() *register {
	return &register{
		records: map[protocol.RecordingID]*record{}, held: map[protocol.NodeID]map[*record]bool{},
		away: map[protocol.NodeID]time.Time{}, active: map[*record]bool{}, unsaved: map[rowKey]bool{},
	}
}

func (g *register) load(ctx context.Context, st Store) error {
	recordings, err := st.Recordings(ctx)
	if err != nil {
		return err
	}
	holdings, err := st.Holdings(ctx, "")
	if err != nil {
		return err
	}
	for _, r := range recordings {
		g.add(protocol.Recording{
			ID: r.ID, Stream: r.Stream, Tracks: r.Tracks, Event: int64(r.Event), Title: r.Title,
			Start: protocol.InstantOf(r.Start), End: protocol.InstantOf(r.End),
		}).over = r.Ended
	}
	for _, h := range holdings {
		if r := g.records[h.Recording]; r != nil {
			g.hold(r, h.Node, protocol.Holding{
				Source: h.Source, Packets: h.Packets, Length: time.Duration(h.Seconds) * time.Second, Shape: h.Shape, Holes: h.Holes, Whole: h.Whole,
			}, time.Time{})
			g.away[h.Node] = time.Now()
		}
	}
	clear(g.unsaved)
	for _, r := range g.records {
		if r.told, r.changed = r.listing(), false; len(r.copies) == 0 {
			g.drop(r, 0)
		}
	}
	return nil
}

func (g *register) add(r protocol.Recording) *record {
	rec := &record{Recording: r, copies: map[protocol.NodeID]*holding{}}
	g.records[r.ID] = rec
	g.touch(rec)
	return rec
}

// touch has nodes and the store told of a record.
func (g *register) touch(r *record) {
	r.changed, g.active[r], g.unsaved[rowKey{id: r.ID}] = true, true, true
}

// resolve returns the record that a node means, which may be new or have
// another ID. It returns nil where there is no room, or the ID is another's.
func (g *register) resolve(told protocol.Recording) *record {
	r := g.records[told.ID]
	if r == nil && told.Event == 0 {
		r = g.overlapping(told)
	}
	switch {
	case r == nil && len(g.records) < maxRecords:
		return g.add(told)
	case r == nil || !recording.SameTape(r.Recording, told):
		return nil
	}
	wider := r.Recording
	if wider.Start, wider.End = min(r.Start, told.Start), max(r.End, told.End); recording.Check(wider) == nil {
		r.Recording, g.active[r] = wider, true
	}
	return r
}

// overlapping finds the record of a recording that another node named first.
func (g *register) overlapping(told protocol.Recording) (found *record) {
	for _, r := range g.records {
		if !recording.SameTape(r.Recording, told) || found != nil && found.Start > r.Start {
			continue
		}
		// Nodes cut at the hour by their own clocks, so what begins just before the cut is the next.
		continues := recording.Continues(r.Recording, told.Start) && recording.Continues(r.Recording, told.Start.Add(recording.Skew))
		overlaps := r.Event == 0 && told.Start <= r.Start && told.End > r.Start.Add(recording.Skew)
		if continues || overlaps || r.Event != 0 && r.Start <= told.Start {
			found = r
		}
	}
	if found != nil && found.Event != 0 { // an event has come between
		return nil
	}
	return found
}

// hold notes a node's copy.
func (g *register) hold(r *record, id protocol.NodeID, told protocol.Holding, now time.Time) {
	told.Recording = protocol.Recording{}
	h := r.copies[id]
	if h == nil {
		if g.held[id] == nil {
			g.held[id] = map[*record]bool{}
		}
		h = &holding{stored: -progressStep}
		r.copies[id], g.held[id][r] = h, true
	}
	if h.Holding != told && (r.over || told.Shape != h.Shape || told.Whole != h.Whole) || (told.Length-h.stored).Abs() >= progressStep {
		h.stored, g.unsaved[rowKey{r.ID, id}] = told.Length, true
	}
	h.Holding, h.heard, g.active[r] = told, now, true
}

// drop forgets a copy, and the recording with the last of them.
func (g *register) drop(r *record, id protocol.NodeID) {
	delete(r.copies, id)
	if delete(g.held[id], r); len(g.held[id]) == 0 {
		delete(g.held, id)
		delete(g.away, id)
	}
	if g.unsaved[rowKey{r.ID, id}], g.active[r] = true, true; len(r.copies) == 0 {
		delete(g.records, r.ID)
		delete(g.active, r)
		g.gone, g.unsaved[rowKey{id: r.ID}] = append(g.gone, r), true
	}
}

func (g *register) left(id protocol.NodeID, now time.Time) {
	if g.held[id] != nil {
		g.away[id] = now
	}
}

func (g *register) forgetNode(id protocol.NodeID) {
	for r := range g.held[id] {
		g.drop(r, id)
	}
}

// listing is what every node is told of a record.
func (r *record) listing() protocol.ListedRecording {
	l := protocol.ListedRecording{Recording: r.Recording}
	var best *holding
	for _, id := range slices.Sorted(maps.Keys(r.copies)) {
		h := r.copies[id]
		l.Packets = max(l.Packets, h.Packets)
		if best == nil || h.outranks(best, r.Recording) {
			best = h
		}
	}
	if best == nil || !r.over {
		return l
	}
	// A copy with holes is all there is only if no source has other holes.
	l.Shape = best.Shape
	for _, h := range r.copies {
		if best.Holes && !best.Whole && (h.Source || !best.Source) && h.Shape != best.Shape {
			l.Shape = 0
		}
	}
	return l
}

// outranks reports whether a copy is likelier than another to lack nothing.
func (h *holding) outranks(other *holding, r protocol.Recording) bool {
	alike := min(h.Packets, other.Packets) >= recording.Nearly(r, max(h.Packets, other.Packets))
	if alike && h.Holes != other.Holes {
		return !h.Holes
	}
	return h.Packets > other.Packets
}

// changes returns the rows that are unsaved.
func (g *register) changes() (c store.RecordingChanges) {
	for key := range g.unsaved {
		switch r := g.records[key.id]; {
		case key.node == 0 && r == nil:
			c.GoneRecordings = append(c.GoneRecordings, store.Recording{ID: key.id})
		case key.node == 0:
			c.Recordings = append(c.Recordings, store.Recording{
				ID: r.ID, Stream: r.Stream, Tracks: r.Tracks, Event: store.ScheduleID(r.Event), Title: r.Title,
				Start: r.Start.Time(), End: r.End.Time(), Ended: r.over,
			})
		case r == nil || r.copies[key.node] == nil:
			c.GoneHoldings = append(c.GoneHoldings, store.Holding{Recording: key.id, Node: key.node})
		default:
			h := r.copies[key.node]
			c.Holdings = append(c.Holdings, store.Holding{
				Recording: r.ID, Node: key.node, Whole: h.Whole, Seconds: int64(h.Length.Round(time.Second) / time.Second),
				Source: h.Source, Packets: h.Packets, Shape: h.Shape, Holes: h.Holes,
			})
		}
	}
	return c
}
