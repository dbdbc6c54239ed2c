package integration

import (
	"context"
	"encoding/json"
	"net/http"
	"slices"
	"testing"
	"time"

	"charms/internal/simnet"
	"charms/peer"
	"charms/protocol"
	"charms/server"
)

// TestALostFirstWelcomeSpendsNoSecondUse cuts the power of a node that the
// server has just admitted, while the Welcome is on its way.
func TestALostFirstWelcomeSpendsNoSecondUse(t *testing.T) {
	for _, role := range []protocol.NodeRole{protocol.RoleHost, protocol.RoleProbe} {
		inWorld(t, 1, thin, func(w *world) {
			header := http.Header{"Authorization": {"Bearer " + string(w.info.AdminToken)}}
			_, answer := w.fetch(w.net.Machine(simnet.SiteConfig{}), http.MethodPost, "https://"+w.info.Servers[0]+"/api/v1/invites",
				`{"role": "`+string(role)+`", "max_uses": 1}`, header)
			var once struct{ URL string }
			w.must(json.Unmarshal([]byte(answer), &once))
			run := func(machine *simnet.Machine) (stop func() error) {
				config := w.peerConfig("far", role, machine)
				config.Join = once.URL
				stop, _ = w.start(func(ctx context.Context) error {
					if role == protocol.RoleProbe {
						return server.RunProbe(ctx, server.ProbeConfig{Join: config.Join, StateDir: config.StateDir, Name: config.Name, Log: config.Log, Network: machine})
					}
					return peer.Run(ctx, config)
				})
				return stop
			}
			const named = "SELECT name FROM v_nodes WHERE name LIKE 'far%'"

			machine := w.net.Machine(simnet.SiteConfig{Link: simnet.Link{Delay: 350 * time.Millisecond}})
			stop := run(machine)
			w.within(10*time.Second, "the first join", func() bool { return len(w.ask(named)) > 0 })
			machine = machine.Reboot()
			w.must(stop())

			stop = run(machine)
			time.Sleep(30 * time.Second)
			if all, online := w.ask(named), w.ask(named+" AND online"); !slices.Equal(all, []string{"far"}) || len(online) != 1 {
				w.Errorf("%s: the nodes are %v, and %v are online", role, all, online)
			}
			w.must(stop())
		})
	}
}
