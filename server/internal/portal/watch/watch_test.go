package watch

import (
	"encoding/xml"
	"net/netip"
	"strings"
	"testing"

	"charms/protocol"
	"charms/server/internal/live"
)

func peer(id byte, prefix string, change func(*live.Node)) live.Node {
	lan := netip.AddrFrom4([4]byte{10, 0, 0, id})
	n := live.Node{
		ID: protocol.NodeID(id), Online: true, Footprint: []netip.Prefix{netip.MustParsePrefix(prefix)},
		Page: netip.AddrPortFrom(lan, 8080), RTSP: netip.AddrPortFrom(lan, 8554),
	}
	if change != nil {
		change(&n)
	}
	return n
}

func TestChoice(t *testing.T) {
	const own, wide = "192.0.2.7/32", "192.0.2.0/24"
	for name, c := range map[string]struct {
		prefix string
		change func(*live.Node)
		want   string
	}{
		"most specific, however loaded": {own, func(n *live.Node) { n.Viewers = 50 }, "10.0.0.1"},
		"least loaded among equals":     {wide, func(n *live.Node) { n.Viewers, n.Hosts = 2, 2 }, "10.0.0.2"},
		"not covering":                  {"198.51.100.0/24", nil, "10.0.0.2"},
		"offline":                       {own, func(n *live.Node) { n.Online = false }, "10.0.0.2"},
		"leaving":                       {own, func(n *live.Node) { n.Leaving = true }, "10.0.0.2"},
		"drained":                       {own, func(n *live.Node) { n.Drained = true }, "10.0.0.2"},
		"other streams only":            {own, func(n *live.Node) { n.Streams = []protocol.StreamName{"x"} }, "10.0.0.2"},
		"allowed by name":               {own, func(n *live.Node) { n.Streams = []protocol.StreamName{"a/b c"} }, "10.0.0.1"},
		"not serving its LAN":           {own, func(n *live.Node) { n.Page, n.RTSP = netip.AddrPort{}, netip.AddrPort{} }, "10.0.0.2"},
		"text in a zone": {own, func(n *live.Node) {
			n.Page = netip.AddrPortFrom(netip.MustParseAddr("fe80::1").WithZone("x]@example.org/\n"), 80)
			n.RTSP = n.Page
		}, "10.0.0.2"},
	} {
		nodes := []live.Node{peer(1, c.prefix, c.change), peer(2, wide, func(n *live.Node) { n.Viewers = 3 })}
		got := Near(nodes, netip.MustParseAddr("::ffff:192.0.2.7")).Find("a/b c")
		if want := (Place{"http://" + c.want + ":8080/watch/a%2Fb%20c", "rtsp://" + c.want + ":8554/a%2Fb%20c"}); got != want {
			t.Errorf("%s: got %v, want %v", name, got, want)
		}
	}
	if place := Near([]live.Node{peer(1, wide, nil)}, netip.MustParseAddr("2001:db8::1")).Find("a"); place != (Place{}) {
		t.Errorf("a visitor outside every footprint got %v", place)
	}
}

func FuzzTitlesStayText(f *testing.F) {
	for _, title := range []string{"<script>", "'; --", "=1+1", "a\r\nfile:///x", "\"/><video src=\"x", "\u2028\x00\xff", ""} {
		f.Add(title)
	}
	f.Fuzz(func(t *testing.T, title string) {
		const address = "rtsp://10.0.0.1:8554/a&b"
		entries := []Entry{{title, address}}
		lines := strings.FieldsFunc(string(M3U(entries)), func(r rune) bool { return strings.ContainsRune("\r\n\x00\u0085\u2028", r) })
		if len(lines) != 3 || lines[2] != address {
			t.Errorf("M3U has the lines %q", lines)
		}
		var smil struct {
			Videos []struct {
				Src string `xml:"src,attr"`
			} `xml:"body>seq>video"`
		}
		if err := xml.Unmarshal(SMIL(entries), &smil); err != nil || len(smil.Videos) != 1 || smil.Videos[0].Src != address {
			t.Errorf("SMIL reads as %v, %v", smil, err)
		}
	})
}
