package portal

import (
	"cmp"
	"slices"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/portal/tree"
	"charms/server/internal/store"
)

const (
	// eventsSearched covers the moves that a large relayer's death causes.
	eventsSearched = 500
	// maxDrawn keeps a page that is fetched every second under a megabyte.
	maxDrawn = 1500
	// The most hosts that a stream's page names for attention, and explains at length.
	maxNamed     = 60
	maxExplained = 10
)

func (p *portal) streams(v *visit) error {
	view := struct {
		page
		Streams []live.Stream
		Feed    []entry
	}{p.page(v, streamsSection, "Streams", nil), p.Overlay.Snapshot().Streams, feed(p.recent(v, store.EventFilter{Limit: feedLength}))}
	return p.render(v, "streams", view)
}

type streamView struct {
	page
	Stream live.Stream
	Tree   tree.Picture
	// Outline is the same tree as a list, for a phone.
	Outline tree.Branch
	// LeftOut counts the nodes that are not drawn.
	LeftOut int
	// Dishes leaves out those that are drawn as gone.
	Dishes int
	States []tree.State
	// OtherView is the address that turns AllNames over.
	AllNames          bool
	OtherView         string
	Troubled, Exposed excerpt[tree.Node]
	Broken            excerpt[live.Dish]
	Waiting           excerpt[live.Waiting]
	Feed              []entry
}

// stream also shows one that nobody has yet, so that the page can be opened ahead of it.
func (p *portal) stream(v *visit) error {
	name := v.streamName()
	if name == "" {
		return v.redirect(streamsSection.Path)
	}
	if err := name.Check(); err != nil {
		return missing(err.Error())
	}
	picture := p.Overlay.Snapshot()
	events := p.recent(v, store.EventFilter{Stream: name, Limit: eventsSearched})
	nodes := treeNodes(picture, name, p.moves(v, events))

	view := streamView{
		page: p.page(v, streamsSection, string(name), nil), States: tree.States(),
		AllNames: v.Form.Has("names"), OtherView: streamPath("/stream", name),
		Troubled: firstOf(nodes, maxNamed, func(n tree.Node) bool { return troubled(n.State) }),
		Exposed:  firstOf(nodes, maxNamed, func(n tree.Node) bool { return n.Exposed }),
		Waiting:  firstOf(picture.Waiting, maxExplained, func(w live.Waiting) bool { return w.Stream == name }),
		Feed:     feed(p.withDepartures(v, events, nodes)),
	}
	view.Wide, view.Every = true, refreshTree
	view.Stream, _ = liveStream(picture, name)
	view.Broken = firstOf(view.Stream.Dishes, maxNamed, func(d live.Dish) bool { return d.Fault != "" })
	view.Dishes = firstOf(nodes, 0, func(n tree.Node) bool { return n.Source }).Total
	drawn := tree.Nearest(nodes, maxDrawn)
	view.Tree, view.Outline = tree.Layout(drawn, view.AllNames), tree.Outline(drawn)
	view.LeftOut = len(nodes) - len(view.Tree.Boxes)
	if !view.AllNames {
		view.OtherView += "&names"
	}
	return p.render(v, "stream", view)
}

// troubled reports whether a node in this state has the stream, but not whole.
func troubled(state tree.State) bool {
	return slices.Contains([]protocol.Health{protocol.Degraded, protocol.Narrow, protocol.Silent}, protocol.Health(state))
}

// moves returns the changes of main that are recent enough to mark.
func (p *portal) moves(v *visit, events []store.Event) []move {
	var moves []move
	ids := map[string]protocol.NodeID{"": 0}
	for _, e := range events {
		if e.Kind != live.EventFailover && e.Kind != live.EventMove || time.Since(e.At) > afterglow {
			continue
		}
		if _, ok := ids[e.From]; !ok {
			from, _ := p.Store.NodeByName(v.Context(), e.From) // one renamed since is not drawn
			ids[e.From] = from.ID
		}
		moves = append(moves, move{host: e.Node, from: ids[e.From], fromName: e.From})
	}
	return moves
}

// withDepartures adds to a stream's events those of its nodes that name no
// stream, such as a lost connection. Joins would drown the rest.
func (p *portal) withDepartures(v *visit, events []store.Event, nodes []tree.Node) []store.Event {
	inTree := map[protocol.NodeID]bool{}
	for _, n := range nodes {
		inTree[n.ID] = true
	}
	for _, e := range p.recent(v, store.EventFilter{}) {
		if e.Stream == "" && inTree[e.Node] && (e.Kind == live.EventLeave || e.Actor != "") {
			events = append(events, e)
		}
	}
	slices.SortFunc(events, func(a, b store.Event) int { return cmp.Or(b.At.Compare(a.At), cmp.Compare(b.ID, a.ID)) })
	return events
}

func (p *portal) endStream(v *visit) error {
	name := v.streamName()
	stream, _ := liveStream(p.Overlay.Snapshot(), name)
	return p.confirm(v, question{
		section: streamsSection, title: "End “" + string(name) + "”?", Verb: "End the stream",
		Effect: "It stops at once for " + count(stream.Hosts, "host") + " and all who watch there. " +
			"It comes back when you put it on air again, with its next event, or when its source starts anew.",
		Back: streamPath("/stream", name), outcome: doneEnded,
	}, func() error { return p.Admin.EndStream(v.Context(), v.actor(), name) })
}

func (p *portal) resumeStream(v *visit) error {
	if err := p.Admin.ResumeStream(v.Context(), v.actor(), v.streamName()); err != nil {
		return err
	}
	return v.done(streamPath("/stream", v.streamName()), doneResumed)
}
