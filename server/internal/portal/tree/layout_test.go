package tree

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"charms/internal/testenv/property"
	"charms/protocol"
)

func TestEveryNodeHasItsOwnPlace(t *testing.T) {
	property.Check(t, func(t *rapid.T) {
		count := rapid.IntRange(0, 120).Draw(t, "count")
		// Any node may name any other, itself or a stranger.
		id := rapid.Map(rapid.IntRange(0, count+1), func(i int) protocol.NodeID { return protocol.NodeID(i) })
		var nodes []Node
		for i := 1; i <= count; i++ {
			nodes = append(nodes, Node{
				ID: protocol.NodeID(i), Name: fmt.Sprint("room ", i), Source: rapid.IntRange(0, 20).Draw(t, "source") == 7,
				State: rapid.SampledFrom([]State{"healthy", Waiting, Gone}).Draw(t, "state"), Former: id.Draw(t, "former"),
				Main: Uplink{From: id.Draw(t, "main")}, Backups: []Uplink{{From: id.Draw(t, "backup")}},
			})
		}
		p := Layout(nodes, rapid.Bool().Draw(t, "names"))
		if len(p.Boxes) != count {
			t.Fatalf("%d boxes for %d nodes", len(p.Boxes), count)
		}
		for i, a := range p.Boxes {
			if a.X < 0 || a.Y < 0 || a.X+a.W > p.Width || a.Y+a.H > p.Height {
				t.Fatalf("%v is outside the picture", a)
			}
			for _, b := range p.Boxes[:i] {
				if a.ID == b.ID || a.X < b.X+b.W && b.X < a.X+a.W && a.Y < b.Y+b.H && b.Y < a.Y+a.H {
					t.Fatalf("%v overlaps %v", a, b)
				}
			}
		}
		for _, link := range p.Links {
			if strings.Contains(link.Path, "%") {
				t.Fatalf("bad path %q", link.Path)
			}
		}
	})
}

func TestFiveHundredNodesFitTwoScreens(t *testing.T) {
	nodes := []Node{{ID: 1, Name: "dish", Source: true}}
	for i := range 499 {
		nodes = append(nodes, Node{ID: protocol.NodeID(i + 2), Name: fmt.Sprint(i), Main: Uplink{From: protocol.NodeID(i/8 + 1)}})
	}
	nodes[499].Main.Indirect = true
	p := Layout(nodes, false)
	if p.Width > 1000 || p.Height > 1600 {
		t.Errorf("the picture is %d by %d", p.Width, p.Height)
	}
	if !slices.ContainsFunc(p.Links, func(l Link) bool { return l.To == 500 && l.Indirect }) {
		t.Error("a leaf's indirect link was folded into its flock's direct one")
	}
	if slices.ContainsFunc(Layout(nodes, true).Boxes, func(b Box) bool { return b.Label == "" }) {
		t.Error("a name is missing though all were asked for")
	}
}

func TestLongNamesKeepTheirEnds(t *testing.T) {
	if got := shorten("École élémentaire, salle 12", 16); got != "École élém…le 12" {
		t.Errorf("got %q", got)
	}
}

func TestNearestKeepsTheTopOfTheTree(t *testing.T) {
	nodes := []Node{{ID: 5, State: Waiting}, {ID: 4, Main: Uplink{From: 2}}, {ID: 3, Main: Uplink{From: 1}}, {ID: 2, Main: Uplink{From: 1}}, {ID: 1}}
	var got []protocol.NodeID
	for _, n := range Nearest(nodes, 3) {
		got = append(got, n.ID)
	}
	if !slices.Equal(got, []protocol.NodeID{1, 3, 2}) {
		t.Errorf("kept %v", got)
	}
}
