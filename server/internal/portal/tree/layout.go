package tree

import (
	"cmp"
	"fmt"
	"slices"

	"charms/protocol"
)

const (
	// roomyUpTo is about as many nodes as fit two screens with a note under each name.
	roomyUpTo = 40
	margin    = 14
	// A dot takes a square of dotPitch, and a flock is at most flockWidth of them wide.
	dotPitch   = 20
	flockWidth = 16
	// bandWidth is the least width, in boxes, of a band outside the tree.
	bandWidth = 3
)

// metrics holds the sizes of a picture, in pixels.
type metrics struct{ width, height, columnGap, rowGap, letters int }

func metricsFor(dense bool) metrics {
	if dense {
		return metrics{width: 136, height: 20, columnGap: 32, rowGap: 5, letters: 16}
	}
	return metrics{width: 176, height: 44, columnGap: 72, rowGap: 14, letters: 19}
}

type layout struct {
	Picture
	metrics
	fold     bool
	children map[protocol.NodeID][]Node
	placed   map[protocol.NodeID]Box
	// bottom is where the next row begins.
	bottom int
}

// Layout places every node once, whatever their links, even loops. In a large
// tree leaves become dots, unless allNames is set.
func Layout(nodes []Node, allNames bool) Picture {
	nodes = slices.Clone(nodes)
	// An order that ignores health keeps a node in its place while it is watched.
	slices.SortFunc(nodes, func(a, b Node) int { return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.ID, b.ID)) })
	dense := len(nodes) > roomyUpTo
	l := layout{
		Picture: Picture{Dense: dense}, metrics: metricsFor(dense), fold: dense && !allNames, bottom: margin,
		children: map[protocol.NodeID][]Node{}, placed: map[protocol.NodeID]Box{},
	}
	known := map[protocol.NodeID]bool{}
	for _, n := range nodes {
		known[n.ID] = true
		l.children[n.Main.From] = append(l.children[n.Main.From], n)
	}
	loose := func(n Node) bool { return !n.Source && !known[n.Main.From] && len(l.children[n.ID]) == 0 }

	l.band("Gone", nodes, func(n Node) bool { return loose(n) && n.State == Gone })
	for _, isRoot := range []func(Node) bool{
		func(n Node) bool { return n.Source },
		func(n Node) bool { return !known[n.Main.From] && !loose(n) }, // cut off, with its subtree
		func(n Node) bool { return !loose(n) },                        // in a loop
	} {
		for _, n := range nodes {
			if !l.has(n) && isRoot(n) {
				l.subtree(n, 0)
				l.bottom += l.rowGap
			}
		}
	}
	l.band("Without a relayer", nodes, loose)
	l.connect()
	return l.Picture
}

func (l *layout) has(n Node) bool {
	_, ok := l.placed[n.ID]
	return ok
}

func (l *layout) column(depth int) int { return margin + depth*(l.width+l.columnGap) }

func (l *layout) put(n Node, r Rect, label string) {
	box := Box{Node: n, Rect: r, Label: label}
	l.Boxes = append(l.Boxes, box)
	l.placed[n.ID] = box
	l.Width, l.Height = max(l.Width, r.X+r.W+margin), max(l.Height, r.Y+r.H+margin)
}

// subtree places a node level with its first child, so that the top of a tall
// picture shows the dish.
func (l *layout) subtree(n Node, depth int) {
	top := l.bottom
	l.put(n, Rect{l.column(depth), top, l.width, l.height}, shorten(n.Name, l.letters))
	var leaves []Node
	for _, child := range l.children[n.ID] {
		if l.fold && !l.has(child) && l.foldable(child) {
			leaves = append(leaves, child)
		}
	}
	l.flock(n, leaves, depth+1)
	for _, child := range l.children[n.ID] {
		if !l.has(child) && !child.Source {
			l.subtree(child, depth+1)
		}
	}
	l.bottom = max(l.bottom, top+l.height+l.rowGap)
}

// foldable reports whether a flock's one link tells the truth about the node's own.
func (l *layout) foldable(n Node) bool {
	if len(l.children[n.ID]) > 0 || n.Source || n.LastResort || n.Main.Opening {
		return false
	}
	return n.Main.Indirect == l.placed[n.Main.From].LastResort
}

func (l *layout) flock(parent Node, leaves []Node, depth int) {
	if len(leaves) == 0 {
		return
	}
	area := l.dots(leaves, l.column(depth))
	worst := slices.MaxFunc(leaves, func(a, b Node) int { return cmp.Compare(Severity(a.State), Severity(b.State)) })
	l.Links = append(l.Links, Link{
		Uplink: leaves[0].Main, Kind: Main, State: worst.State,
		Path: l.elbow(l.placed[parent.ID].Rect, Rect{area.X, area.Y, area.W, dotPitch}),
	})
}

func (l *layout) dots(nodes []Node, x int) Rect {
	for i, n := range nodes {
		l.put(n, Rect{x + i%flockWidth*dotPitch, l.bottom + i/flockWidth*dotPitch, dotPitch, dotPitch}, "")
	}
	area := Rect{x, l.bottom, min(len(nodes), flockWidth) * dotPitch, (len(nodes) + flockWidth - 1) / flockWidth * dotPitch}
	l.Flocks = append(l.Flocks, area)
	l.bottom += area.H + l.rowGap
	return area
}

// band places, under a caption, those of the remaining nodes that belong.
func (l *layout) band(caption string, nodes []Node, belongs func(Node) bool) {
	nodes = slices.DeleteFunc(slices.Clone(nodes), func(n Node) bool { return l.has(n) || !belongs(n) })
	if len(nodes) == 0 {
		return
	}
	l.Captions = append(l.Captions, Caption{margin, l.bottom + 10, caption})
	l.Width = max(l.Width, l.width+2*margin)
	l.bottom += 18
	if l.fold && len(nodes) > flockWidth {
		l.dots(nodes, margin)
	} else {
		for row := range slices.Chunk(nodes, max(bandWidth, l.Width/(l.width+l.columnGap))) {
			for i, n := range row {
				l.put(n, Rect{l.column(i), l.bottom, l.width, l.height}, shorten(n.Name, l.letters))
			}
			l.bottom += l.height + l.rowGap
		}
	}
	l.bottom += l.rowGap
}

// connect draws the links between placed boxes. Mains come last and the healthiest
// on top, so that a shared trunk has the colour of the best link that it carries.
func (l *layout) connect() {
	var under []Link
	for _, to := range l.Boxes {
		if from, ok := l.placed[to.Main.From]; ok && to.Label != "" {
			l.Links = append(l.Links, Link{to.Main, to.ID, Main, to.State, l.elbow(from.Rect, to.Rect)})
		}
		for _, share := range to.Shares {
			if from, ok := l.placed[share.From]; ok {
				under = append(under, Link{share, to.ID, Share, to.State, l.curve(from.Rect, to.Rect)})
			}
		}
		for _, backup := range to.Backups {
			if from, ok := l.placed[backup.From]; ok {
				under = append(under, Link{backup, to.ID, Backup, to.State, l.curve(from.Rect, to.Rect)})
			}
		}
		if from, ok := l.placed[to.Former]; ok && from.State == Gone {
			under = append(under, Link{Uplink{From: to.Former}, to.ID, Former, Gone, l.curve(from.Rect, to.Rect)})
		}
	}
	slices.SortStableFunc(l.Links, func(a, b Link) int { return cmp.Compare(Severity(b.State), Severity(a.State)) })
	l.Links = append(under, l.Links...)
}

// elbow leads a main down a trunk that all of a relayer's mains share.
func (l *layout) elbow(from, to Rect) string {
	x1, y1, x2, y2 := from.X+from.W, from.Y+from.H/2, to.X, to.Y+to.H/2
	const radius = 8
	switch {
	case x2 <= x1 || y2 < y1:
		return l.curve(from, to)
	case y2 == y1:
		return fmt.Sprintf("M%d %dH%d", x1, y1, x2)
	}
	return fmt.Sprintf("M%d %dh%dq%d 0 %[4]d %[4]dV%dq0 %[4]d %[4]d %[4]dH%[6]d", x1, y1, l.columnGap/3-radius, radius, y2-radius, x2)
}

// curve leads any other link, a little off the middle to stay clear of the mains.
func (l *layout) curve(from, to Rect) string {
	x1, y1, x2, y2 := from.X+from.W, from.Y+from.H*3/4, to.X, to.Y+to.H*3/4
	pull := l.columnGap * 2 / 3
	switch {
	case x2 > x1:
		return fmt.Sprintf("M%d %dC%d %[2]d %[4]d %d %d %[5]d", x1, y1, x1+pull, x2-pull/2, y2, x2)
	case from.X > to.X+to.W:
		return fmt.Sprintf("M%d %dC%d %[2]d %[4]d %d %d %[5]d", from.X, y1, from.X-pull, to.X+to.W+pull, y2, to.X+to.W)
	}
	bulge := max(x1, to.X+to.W) + pull
	l.Width = max(l.Width, bulge)
	return fmt.Sprintf("M%d %dC%d %[2]d %[3]d %d %d %[4]d", x1, y1, bulge, y2, to.X+to.W)
}

// States returns all states, from the best to the worst.
func States() []State {
	return []State{
		State(protocol.Healthy), State(protocol.Repairing), Waiting, State(protocol.Narrow),
		State(protocol.Degraded), State(protocol.Silent), Gone,
	}
}

// Severity is a state's place in States, or -1.
func Severity(s State) int { return slices.Index(States(), s) }

// shorten cuts the middle out of a long name, since names often differ only at the end.
func shorten(name string, letters int) string {
	runes := []rune(cmp.Or(name, "?"))
	if len(runes) <= letters {
		return string(runes)
	}
	tail := letters / 3
	return string(runes[:letters-tail-1]) + "…" + string(runes[len(runes)-tail:])
}
