package server_test

import (
	"net/netip"
	"path/filepath"
	"testing"

	"charms/internal/netio"
	"charms/internal/testenv/postgres"
	"charms/protocol"
	"charms/server"
	"charms/server/internal/store"
)

func TestRestoreIntoANewFolderKeepsOneLastResort(t *testing.T) {
	t.Parallel()
	for engine, newURL := range map[string]func(testing.TB) string{"sqlite": func(testing.TB) string { return "" }, "postgres": postgres.Schema} {
		t.Run(engine, func(t *testing.T) {
			t.Parallel()
			// serve runs a server until its last resort, which has no state, has joined.
			serve := func(o store.Options) *store.Store {
				r := start(t, server.Config{Data: o.Dir, DB: o.URL, Bind: netip.MustParseAddr("127.0.0.1"), AnyPorts: true})
				defer r.stop()
				st := must(store.Open(t.Context(), o))
				t.Cleanup(func() { _ = st.Close() })
				eventually(t, "leader", func() bool { return must(st.Status(t.Context())).Running })
				join(t, netio.System(), must(protocol.ParseInvite(r.LastResort)), "last-resort")
				return st
			}
			backup, restored := filepath.Join(t.TempDir(), "backup.db"), store.Options{Dir: t.TempDir(), URL: newURL(t)}
			if err := serve(store.Options{Dir: t.TempDir()}).Backup(t.Context(), backup); err != nil {
				t.Fatal(err)
			}
			must(store.Restore(t.Context(), backup, restored, false))
			st := serve(restored)
			if nodes, invites := must(st.Nodes(t.Context())), must(st.Invites(t.Context())); len(nodes) != 1 || nodes[0].Name != "last-resort" || len(invites) != 1 {
				t.Errorf("the nodes are %+v, and the invites %+v", nodes, invites)
			}
		})
	}
}
