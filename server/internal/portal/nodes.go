package portal

import (
	"net/url"
	"slices"
	"strings"

	"charms/protocol"
	"charms/server/internal/admin"
	"charms/server/internal/live"
	"charms/server/internal/portal/tree"
	"charms/server/internal/store"
)

// standing is a node that has joined, with what it is doing now.
type standing struct {
	store.Node
	// Live is zero for a node that is not in the live picture.
	Live live.Node
	// State is the worst of its streams, or empty without any.
	State tree.State
	// Exposed is set if it plays some stream without a backup.
	Exposed, Waiting bool
	playing          []protocol.StreamName
}

// standings joins the stored nodes with the live picture.
func standings(picture *live.Picture, nodes []store.Node) []standing {
	rows := make([]standing, len(nodes))
	byID := make(map[protocol.NodeID]*standing, len(nodes))
	for i, n := range nodes {
		row := &rows[i]
		row.Node, byID[n.ID] = n, row
		if row.Live, _ = liveNode(picture, n.ID); row.Live.Health != "" {
			row.State = stateOf(row.Live.Health)
		}
	}
	type hosting struct {
		host   protocol.NodeID
		stream protocol.StreamName
	}
	backed := map[hosting]bool{}
	for _, s := range picture.Sessions {
		if s.Role == protocol.Backup && s.State == protocol.Active {
			backed[hosting{s.Host, s.Stream}] = true
		}
	}
	for _, s := range picture.Sessions {
		if row := byID[s.Host]; row != nil && s.Role == protocol.Main && s.State == protocol.Active {
			row.Exposed = row.Exposed || !backed[hosting{s.Host, s.Stream}]
			row.State = stateOf(row.Live.Health)
			row.playing = append(row.playing, s.Stream)
		}
	}
	for _, offer := range picture.Offers {
		if row := byID[offer.Node]; row != nil && offer.Source {
			row.playing = append(row.playing, offer.Stream)
		}
	}
	for _, w := range picture.Waiting {
		if row := byID[w.Host]; row != nil {
			row.State, row.Waiting = tree.Waiting, true
			row.playing = append(row.playing, w.Stream)
		}
	}
	return rows
}

// matches takes the query in lower case.
func (s standing) matches(query string) bool {
	has := func(text string) bool { return strings.Contains(strings.ToLower(text), query) }
	return has(s.Name) || has(s.Software) || s.Live.Addr.IsValid() && has(s.Live.Addr.String()) ||
		slices.ContainsFunc(s.playing, func(name protocol.StreamName) bool { return has(string(name)) })
}

type nodeFilter struct {
	option
	keep func(standing) bool
}

var nodeFilters = []nodeFilter{
	{option{"", "All nodes"}, func(standing) bool { return true }},
	{option{"online", "Connected"}, func(s standing) bool { return s.Live.Online }},
	{option{"offline", "Not connected"}, func(s standing) bool { return !s.Live.Online && !s.Revoked }},
	{option{"trouble", "In trouble"}, func(s standing) bool { return troubled(tree.State(s.Live.Health)) }},
	{option{"exposed", "No backup"}, func(s standing) bool { return s.Exposed }},
	{option{"waiting", "Waiting"}, func(s standing) bool { return s.Waiting }},
	{option{"drained", "Drained"}, func(s standing) bool { return s.Drained && !s.Revoked }},
	{option{"revoked", "Revoked"}, func(s standing) bool { return s.Revoked }},
}

// search is what the list of nodes was asked to show.
type search struct {
	Query, Show string
	Tag         store.Tag
}

func searchOf(v *visit) search {
	return search{strings.TrimSpace(v.Form.Get("q")), v.Form.Get("show"), store.Tag(v.Form.Get("tag"))}
}

func (q search) path() string {
	return nodesSection.Path + "?" + url.Values{"q": {q.Query}, "show": {q.Show}, "tag": {string(q.Tag)}}.Encode()
}

func (q search) find(picture *live.Picture, nodes []store.Node) []standing {
	filter := nodeFilters[max(0, slices.IndexFunc(nodeFilters, func(f nodeFilter) bool { return f.Key == q.Show }))]
	query := strings.ToLower(q.Query)
	return slices.DeleteFunc(standings(picture, nodes), func(s standing) bool {
		return !filter.keep(s) || !s.matches(query) || q.Tag != "" && !slices.Contains(s.Tags, q.Tag)
	})
}

func (p *portal) nodes(v *visit) error {
	stored, err := p.Store.Nodes(v.Context())
	if err != nil {
		return err
	}
	view := struct {
		page
		search
		Filters []nodeFilter
		Tags    []tagChoice
		Rows    []standing
		Pager   pager
	}{page: p.page(v, nodesSection, "Nodes", nil), search: searchOf(v), Filters: nodeFilters, Tags: tagChoices(stored, nil, nil)}
	view.Rows, view.Pager = paginate(v.URL, view.find(p.Overlay.Snapshot(), stored))
	return p.render(v, "nodes", view)
}

// tagNodes gives tags to all the nodes that a search finds, or takes them away.
func (p *portal) tagNodes(v *visit) error {
	stored, err := p.Store.Nodes(v.Context())
	if err != nil {
		return err
	}
	var ids []protocol.NodeID
	for _, found := range searchOf(v).find(p.Overlay.Snapshot(), stored) {
		if found.Plays() {
			ids = append(ids, found.ID)
		}
	}
	how := admin.AddTags
	if v.PostForm.Has("remove") {
		how = admin.RemoveTags
	}
	if err := p.Admin.TagNodes(v.Context(), v.actor(), ids, how, v.PostForm["tags"]); err != nil {
		return err
	}
	return v.done(searchOf(v).path(), doneTagged)
}
