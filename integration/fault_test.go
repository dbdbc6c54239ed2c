package integration

import (
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"charms/integration/internal/meter"
	"charms/peer"
)

func TestAScrambledSourceIsNeverCalledHealthy(t *testing.T) {
	inWorld(t, 1, meter.Source{}, func(w *world) {
		ts := transportStream(1)
		for p := range slices.Chunk(ts[:len(ts)/2], tsPacket) {
			if p[2] == videoPID || p[2] == audioPID {
				p[3] |= 0x80
			}
		}
		w.relayer("dish", behindNAT, func(c *peer.Config) { c.Sources[0].Location = fmt.Sprint("udp://127.0.0.1:", dishPort) })
		w.broadcastTS(ts, receiver{size: 7 * tsPacket}, func(*worldNode) bool { return true })
		page := netip.MustParseAddrPort("127.0.0.1:8580")
		room := w.host("room", behindNAT, func(c *peer.Config) { c.HTTP = peer.Listen{Addr: page} })
		time.Sleep(time.Second)
		says := func(words ...string) func() bool {
			return func() bool {
				_, status := w.fetch(room.machine, http.MethodGet, fmt.Sprintf("http://%s/streams/%s/status", page, lecture), "", nil)
				return !slices.ContainsFunc(words, func(word string) bool { return !strings.Contains(status, word) })
			}
		}
		w.within(8*time.Second, "the page names the fault", says("scrambled", `"degraded"`))
		w.within(tsLength/2, "the page is healthy once the card is in", says("The link is healthy"))
	})
}
