package portal

import (
	"cmp"
	"errors"
	"net/url"
	"slices"
	"strings"
	"time"
	"unicode"

	"charms/protocol"
	"charms/server/internal/admin"
	"charms/server/internal/live"
	"charms/server/internal/store"
)

type nodeView struct {
	page
	Node standing
	// Name, Tags and Footprint fill the forms.
	Name, Tags, Footprint string
	// OnlyDish says what draining it does, if that needs a warning.
	OnlyDish string
	Waiting  []live.Waiting
	Sessions []live.Session
	Pager    pager
	History  history
	Feed     []entry
}

func (p *portal) findNode(v *visit) (store.Node, error) {
	node, err := p.Store.Node(v.Context(), protocol.NodeID(v.id()))
	if errors.Is(err, store.ErrNotFound) {
		err = missing("there is no such node: the Nodes page lists them all")
	}
	return node, err
}

func (p *portal) node(v *visit) error { return p.showNode(v, nil) }

func (p *portal) showNode(v *visit, refused error) error {
	node, err := p.findNode(v)
	if err != nil {
		return err
	}
	picture := p.Overlay.Snapshot()
	address := &url.URL{Path: nodePath(node.ID), RawQuery: v.URL.RawQuery} // not that of a refused form
	view := nodeView{
		page: p.page(v, nodesSection, node.Name, refused), Node: standings(picture, []store.Node{node})[0], Name: node.Name,
		Feed: feed(p.recent(v, store.EventFilter{Node: node.ID, Limit: feedLength})),
	}
	view.Source = address.RequestURI()
	for _, prefix := range node.Footprints {
		view.Footprint += prefix.String() + "\n"
	}
	view.Footprint += strings.Join(node.Domains, "\n")
	if view.Tags = admin.TagWords(node.Tags); v.PostForm.Has("tags") {
		view.Tags = v.PostForm.Get("tags")
	}
	if view.OnlyDish, err = p.Admin.DrainWarning(v.Context(), node.ID); err != nil {
		return err
	}
	if v.PostForm.Has("name") {
		view.Name = v.PostForm.Get("name")
	}
	if v.PostForm.Has("footprint") {
		view.Footprint = v.PostForm.Get("footprint")
	}
	for _, w := range picture.Waiting {
		if w.Host == node.ID {
			view.Waiting = append(view.Waiting, w)
		}
	}
	var from, to []live.Session
	for _, s := range picture.Sessions {
		switch node.ID {
		case s.Host:
			from = append(from, s)
		case s.Relayer:
			to = append(to, s)
		}
	}
	view.Sessions, view.Pager = paginate(address, slices.Concat(from, to))

	now, span := time.Now(), spanByKey(v.Form.Get("span"))
	points, err := p.Store.Quality(v.Context(), node.ID, now.Add(-span.length), now)
	if err != nil {
		return err
	}
	view.History = drawHistory(points, v.streamName(), span, now)
	view.Every = max(view.Every, span.length/refreshesPerSpan)
	return p.render(v, "node", view)
}

// changed answers one of the forms on a node's page.
func (p *portal) changed(v *visit, outcome outcome, refused error) error {
	if refused != nil {
		return p.showNode(v, refused)
	}
	return v.done(nodePath(protocol.NodeID(v.id())), outcome)
}

func (p *portal) renameNode(v *visit) error {
	return p.changed(v, doneRenamed, p.Admin.RenameNode(v.Context(), v.actor(), protocol.NodeID(v.id()), v.field("name")))
}

func (p *portal) setFootprint(v *visit) error {
	prefixes := strings.FieldsFunc(v.field("footprint"), func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
	return p.changed(v, doneFootprint, p.Admin.SetFootprints(v.Context(), v.actor(), protocol.NodeID(v.id()), prefixes))
}

func (p *portal) setTags(v *visit) error {
	return p.changed(v, doneTagged, p.Admin.TagNodes(v.Context(), v.actor(), []protocol.NodeID{protocol.NodeID(v.id())}, admin.ReplaceTags, v.PostForm["tags"]))
}

// drainNode is posted to at once, but for a stream's only dish, whose page leads to the question.
func (p *portal) drainNode(v *visit) error {
	node, err := p.findNode(v)
	if err != nil {
		return err
	}
	warning, err := p.Admin.DrainWarning(v.Context(), node.ID)
	if err != nil {
		return err
	}
	return p.confirm(v, question{
		section: nodesSection, title: "Drain “" + node.Name + "”?", Verb: "Drain the node",
		Effect: sentence(cmp.Or(warning, "it hands its hosts to others, and takes no new ones")),
		Back:   nodePath(node.ID), outcome: doneDrained,
	}, func() error { return p.Admin.DrainNode(v.Context(), v.actor(), node.ID, true) })
}

func (p *portal) deleteNode(v *visit) error {
	node, err := p.findNode(v)
	if err != nil {
		return err
	}
	return p.confirm(v, question{
		section: nodesSection, title: "Delete “" + node.Name + "”?", Verb: "Delete the node",
		Effect: "It stops receiving, leaves every list and booking, and frees its name. Past attendance keeps it. " +
			"This cannot be undone, but while its invite is open the site can join again as a new node.",
		Back: nodesSection.Path, outcome: doneNodeDeleted,
	}, func() error { return p.Admin.DeleteNode(v.Context(), v.actor(), node.ID) })
}

func (p *portal) undrainNode(v *visit) error {
	return p.changed(v, doneUndrained, p.Admin.DrainNode(v.Context(), v.actor(), protocol.NodeID(v.id()), false))
}

func (p *portal) revokeNode(v *visit) error {
	node, err := p.findNode(v)
	if err != nil {
		return err
	}
	effect := "It stops receiving within seconds. This cannot be undone: the site would have to join again as a new node."
	if n, _ := liveNode(p.Overlay.Snapshot(), node.ID); n.Hosts > 0 {
		effect += " It feeds " + count(n.Hosts, "host") + ", which must find another relayer."
	}
	return p.confirm(v, question{
		section: nodesSection, title: "Revoke “" + node.Name + "”?", Verb: "Revoke the node",
		Effect: effect + " To keep it from joining again, revoke its invite too.",
		Back:   nodePath(node.ID), outcome: doneNodeRevoked,
	}, func() error { return p.Admin.RevokeNode(v.Context(), v.actor(), node.ID) })
}
