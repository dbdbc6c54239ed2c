package portal

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/portal/tree"
)

// afterglow is how long the picture marks a move and keeps the relayer that
// caused it: long enough for someone who was called to the screen.
const afterglow = 2 * time.Minute

// move is a host's recent change of main.
type move struct {
	host     protocol.NodeID
	from     protocol.NodeID
	fromName string
}

// graph gathers the nodes of one stream from the live picture.
type graph struct {
	picture *live.Picture
	nodes   map[protocol.NodeID]*tree.Node
	// depths holds the depth of each host's Main.
	depths map[protocol.NodeID]int
}

// treeNodes returns the nodes of a stream by name. Moves are given newest first.
func treeNodes(picture *live.Picture, stream protocol.StreamName, moves []move) []tree.Node {
	g := graph{picture, map[protocol.NodeID]*tree.Node{}, map[protocol.NodeID]int{}}
	for _, dish := range picture.Stream(stream).Dishes {
		g.node(dish.Node, dish.Name).Source = true
	}
	for _, offer := range picture.Offers {
		if offer.Stream == stream {
			n := g.node(offer.Node, offer.Name)
			n.Source, n.State = offer.Source, stateOf(offer.Health)
		}
	}
	for _, session := range picture.Sessions {
		if session.Stream == stream {
			g.addSession(session)
		}
	}
	for _, waiting := range picture.Waiting {
		if waiting.Stream == stream {
			g.node(waiting.Host, waiting.Name).State = tree.Waiting
		}
	}
	feeds := map[protocol.NodeID]int{}
	for _, n := range g.nodes {
		for _, main := range n.Mains() {
			feeds[main.From]++
		}
	}
	for _, m := range moves {
		g.addMove(m, feeds[m.from] > 0)
	}
	nodes := make([]tree.Node, 0, len(g.nodes))
	for _, n := range g.nodes {
		// The server keeps a lost relayer's links for a while, in case it comes back.
		n.Backups = slices.DeleteFunc(n.Backups, func(b tree.Uplink) bool { return g.nodes[b.From].State == tree.Gone })
		g.describe(n, feeds[n.ID])
		nodes = append(nodes, *n)
	}
	slices.SortFunc(nodes, func(a, b tree.Node) int { return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.ID, b.ID)) })
	return nodes
}

func (g graph) node(id protocol.NodeID, name string) *tree.Node {
	if g.nodes[id] == nil {
		n, _ := liveNode(g.picture, id)
		g.nodes[id] = &tree.Node{ID: id, Name: name, State: stateOf(n.Health), LastResort: n.Role == protocol.RoleLastResort}
	}
	return g.nodes[id]
}

func (g graph) addSession(s live.Session) {
	relayer, host := g.node(s.Relayer, s.RelayerName), g.node(s.Host, s.HostName)
	link := tree.Uplink{
		From:     s.Relayer,
		Indirect: relayer.LastResort || s.Path == protocol.PathTunnel,
		Opening:  s.State != protocol.Active,
		Share:    s.Share % protocol.WholeShare,
	}
	switch {
	case s.Fill:
		relayer.Source, host.Source = true, true
		host.Backups = append(host.Backups, link)
	case s.Role == protocol.Main && link.Opening:
		g.addMain(host, link, s.Depth)
		host.State = tree.Waiting
	case s.Role == protocol.Main:
		relayer.Source = relayer.Source || s.Depth == 1
		g.addMain(host, link, s.Depth)
		if host.Thinning = s.Quality.Thinning; host.State != tree.Waiting {
			host.State = stateOf(s.Quality.Health)
		}
	case s.Role == protocol.Backup:
		host.Backups = append(host.Backups, link)
	}
}

// addMain hangs a host from the deepest of its mains, so that its column shows its depth.
func (g graph) addMain(host *tree.Node, link tree.Uplink, depth int) {
	if host.Main.From == 0 || depth > g.depths[host.ID] {
		host.Main, link, g.depths[host.ID] = link, host.Main, depth
	}
	if link.From != 0 {
		host.Shares = append(host.Shares, link)
	}
}

// addMove marks the host, and shows the relayer that it left as gone if the
// server has lost that too.
func (g graph) addMove(m move, stillFeeds bool) {
	if host := g.nodes[m.host]; host != nil && !host.Moved {
		host.Moved, host.Former = true, m.from
	}
	if from, _ := liveNode(g.picture, m.from); m.from != 0 && !from.Online && !stillFeeds {
		n := g.node(m.from, m.fromName)
		n.State, n.Source, n.Main, n.Shares, n.Backups = tree.Gone, false, tree.Uplink{}, nil, nil
	}
}

// describe puts into words what the picture draws.
func (g graph) describe(n *tree.Node, feeds int) {
	backup := slices.IndexFunc(n.Backups, func(b tree.Uplink) bool { return !b.Opening })
	n.Exposed = backup < 0 && !n.Source && n.Main.From != 0 && n.State != tree.Waiting
	facts, _ := liveNode(g.picture, n.ID)

	var notes []string // the most pressing first
	note := func(applies bool, text string) {
		if applies {
			notes = append(notes, text)
		}
	}
	note(n.Thinning != "", thinningWords(n.Thinning))
	note(n.State != stateOf(protocol.Healthy), strings.ToLower(stateWords(n.State)))
	note(n.Source, "dish")
	note(n.LastResort, "last resort")
	note(!facts.Online && n.State != tree.Gone, "not connected")
	note(n.Moved, "just moved")
	note(n.Exposed, "no backup")
	note(facts.Drained, "drained")
	note(facts.Overloaded, "short of CPU")
	note(len(n.Shares) > 0, count(len(n.Mains()), "main"))
	note(feeds > 0, "feeds "+count(feeds, "host"))
	note(n.State == stateOf(protocol.Healthy), "healthy")
	n.Note = strings.Join(notes[:min(2, len(notes))], " · ")
	if len(n.Note) > noteLetters {
		n.Note = notes[0]
	}

	for _, main := range n.Mains() {
		notes = append(notes, strings.TrimSpace("main "+g.nodes[main.From].Name+" "+shareWords(main.Share)))
	}
	if backup >= 0 {
		notes = append(notes, "backup "+g.nodes[n.Backups[backup].From].Name)
	}
	n.Summary = n.Name + ": " + strings.Join(notes, ", ")
}

// noteLetters is what fits under a name in a box.
const noteLetters = 25

func liveNode(picture *live.Picture, id protocol.NodeID) (live.Node, bool) {
	i, ok := slices.BinarySearchFunc(picture.Nodes, id, func(n live.Node, id protocol.NodeID) int { return cmp.Compare(n.ID, id) })
	if !ok {
		return live.Node{}, false
	}
	return picture.Nodes[i], true
}

func liveStream(picture *live.Picture, name protocol.StreamName) (live.Stream, bool) {
	i := slices.IndexFunc(picture.Streams, func(s live.Stream) bool { return s.Name == name })
	if i < 0 {
		return live.Stream{Name: name}, false
	}
	return picture.Streams[i], true
}
