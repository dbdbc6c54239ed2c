package integration

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"charms/internal/simnet"
	"charms/protocol"
)

// TestAStrangerGetsNothingButSTUN sends copies of all that passes, whole and
// altered, from another simulated site to the same ports, and plain noise too.
func TestAStrangerGetsNothingButSTUN(t *testing.T) {
	inWorld(t, 1, thin, func(w *world) {
		stranger := w.net.Machine(simnet.SiteConfig{})
		from, random := netip.AddrPortFrom(stranger.Addr(), 9999), rand.New(rand.NewPCG(1, 1))
		var mu sync.Mutex
		var copies int
		var answers []simnet.Packet
		w.net.Tap(func(p *simnet.Packet) bool {
			mu.Lock()
			defer mu.Unlock()
			if p.To == from {
				answers = append(answers, simnet.Packet{From: p.From, Data: slices.Clone(p.Data)})
				return true
			}
			replay, altered, noise := slices.Clone(p.Data), slices.Clone(p.Data), slices.Clone(p.Data)
			altered[random.IntN(len(altered))]++
			for i := 1; i < len(noise); i++ {
				noise[i] = byte(random.Uint32())
			}
			to := p.To
			time.AfterFunc(30*time.Millisecond, func() {
				for _, data := range [][]byte{replay, altered, noise} {
					w.net.Inject(simnet.Packet{From: from, To: to, Data: data})
				}
			})
			copies++
			return true
		})
		open := simnet.SiteConfig{Link: behindNAT.Link}
		w.broadcast()
		dish, room := w.relayer("dish", open), w.host("room", open)
		time.Sleep(20 * time.Second)
		w.net.Tap(nil)
		time.Sleep(time.Second)

		if w.whole(room, 100*time.Millisecond); w.feeder(room, protocol.Main) != dish || copies < 1000 {
			w.Errorf("the link moved, or only %d datagrams were copied", copies)
		}
		mu.Lock()
		defer mu.Unlock()
		const magicCookie, request = 0x2112a442, 1
		for _, a := range answers {
			if len(a.Data) < 20 || len(a.Data) > 200 || binary.BigEndian.Uint32(a.Data[4:]) != magicCookie || binary.BigEndian.Uint16(a.Data) == request {
				w.Fatalf("%v sent the stranger %x", a.From, a.Data)
			}
		}
	})
}
