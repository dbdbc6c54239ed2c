package integration

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"charms/integration/internal/meter"
)

var churnLength = flag.Duration("churn", time.Minute, "how much virtual time TestAHostOutlastsChurn takes")

// In a tree with little room, some relayer of the host restarts every few seconds.
func TestAHostOutlastsChurn(t *testing.T) {
	inWorld(t, *firstSeed, meter.Source{Rate: 60e3, Size: 300}, func(w *world) {
		w.broadcast()
		w.relayer("dish", behindNAT, maxHosts(3))
		others := []*worldNode{w.relayer("flaky", behindNAT, maxHosts(3))}
		room := w.host("room", behindNAT)
		for i := range 6 {
			others = append(others, w.host(fmt.Sprint("visitor", i), behindNAT, maxHosts(2)))
		}
		random := rand.New(rand.NewPCG(*firstSeed, 1))
		for began := time.Now(); time.Since(began) < *churnLength; {
			time.Sleep(3 * time.Second)
			n := others[random.IntN(len(others))]
			w.logger("fault").Info("restarting", "node", n.name)
			machine := n.machine
			if random.IntN(2) == 0 {
				machine = machine.Reboot()
			}
			w.must(n.stop())
			w.mu.Lock()
			n.machine, n.config.Network = machine, machine
			w.mu.Unlock()
			w.run(n)
		}
		w.whole(room, 5*time.Second)
	})
}
