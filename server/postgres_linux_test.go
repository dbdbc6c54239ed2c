package server_test

import (
	"context"
	"database/sql"
	"io"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"charms/internal/netio"
	"charms/internal/testenv/postgres"
	"charms/protocol"
	"charms/server"
)

// These tests run real PostgreSQL servers and PgBouncer, and so take real time.

func serveOn(t *testing.T, db string) running {
	return start(t, server.Config{Data: t.TempDir(), DB: db, Bind: netip.MustParseAddr("127.0.0.1"), AnyPorts: true, NoLastResort: true})
}

func (r running) leads() bool {
	answer, err := http.Get("http://" + r.Portal.String() + "/healthz")
	if err != nil {
		return false
	}
	defer answer.Body.Close()
	body, _ := io.ReadAll(answer.Body) // what was read decides
	return strings.Contains(string(body), "leading")
}

// neverBoth fails the test if, before it ends, one server leads before and after the other is seen to.
func neverBoth(t *testing.T, a, b running) {
	ctx, stop := context.WithCancel(t.Context())
	var watcher sync.WaitGroup
	watcher.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(50 * time.Millisecond) {
			if a.leads() && b.leads() && a.leads() {
				t.Error("two servers lead at once")
				return
			}
		}
	})
	t.Cleanup(func() { stop(); watcher.Wait() })
}

func holds(url, condition string) (answer bool) {
	db := must(sql.Open("pgx", url))
	defer db.Close()
	return db.QueryRow("SELECT "+condition).Scan(&answer) == nil && answer
}

func TestOnlyTheNewestPrimaryGivesTheLead(t *testing.T) {
	t.Parallel()
	c := postgres.NewCluster(t)
	primary := c.Primary()
	standby := c.Standby(primary)
	first, second := serveOn(t, c.URL("charms", primary, standby)), serveOn(t, c.URL("charms", standby, primary))
	neverBoth(t, first, second)
	eventually(t, "leader", func() bool { return first.leads() || second.leads() })
	if holds(c.URL("charms", standby), "EXISTS (SELECT FROM pg_locks WHERE locktype = 'advisory')") {
		t.Fatal("a server holds the lock on the standby")
	}
	hosts := second.invite(protocol.RoleHost)
	eventually(t, "copy of the invite", func() bool { return holds(c.URL("charms", standby), "EXISTS (SELECT FROM v_invites)") })

	// The old primary goes on running, and would go on granting its lock.
	standby.Exec("SELECT pg_promote()")
	third := serveOn(t, c.URL("charms", standby))
	neverBoth(t, first, third)
	neverBoth(t, second, third)
	eventually(t, "leader on the new primary, and none on the old", func() bool {
		return holds(c.URL("charms", standby), "EXISTS (SELECT FROM pg_locks WHERE locktype = 'advisory')") &&
			!holds(c.URL("charms", primary), "EXISTS (SELECT FROM pg_locks WHERE locktype = 'advisory')") &&
			(first.leads() || second.leads() || third.leads())
	})
	first.invite(protocol.RoleRelayer)
	if !holds(c.URL("charms", standby), "EXISTS (SELECT FROM v_invites WHERE role = 'relayer')") {
		t.Error("an invite was written to the old primary")
	}
	primary.Stop()
	hosts.Servers = []string{first.Addr.String(), second.Addr.String(), third.Addr.String()}
	join(t, netio.System(), hosts, "room")
}

func TestLeaderStepsDown(t *testing.T) {
	t.Parallel()
	t.Run("when another has claimed the views", func(t *testing.T) {
		t.Parallel()
		url := postgres.Schema(t)
		r := serveOn(t, url)
		eventually(t, "leader", func() bool { return r.leads() && holds(url, "running = 1 FROM v_server") })
		postgres.Exec(t, url, "UPDATE leader SET term = term + 1")
		join(t, netio.System(), r.invite(protocol.RoleHost), "room") // so that it has something to write
		eventually(t, "step down", func() bool { return !r.leads() })
	})
	t.Run("when the primary turns read-only", func(t *testing.T) {
		t.Parallel()
		c := postgres.NewCluster(t)
		primary := c.Primary()
		r := serveOn(t, c.URL("charms", primary))
		eventually(t, "leader", r.leads)
		primary.Exec("ALTER SYSTEM SET default_transaction_read_only = on")
		primary.Exec("SELECT pg_reload_conf()")
		eventually(t, "step down", func() bool { return !r.leads() })
	})
}

func TestServersBehindPgBouncer(t *testing.T) {
	t.Parallel()
	c := postgres.NewCluster(t)
	primary := c.Primary()
	postgres.Exec(t, c.URL("charms", primary), "CREATE SCHEMA own")
	url := postgres.With(c.URL("charms", c.Pooler(primary, "session")), "search_path", "own")
	first := serveOn(t, url)
	eventually(t, "leader", first.leads)
	second := serveOn(t, url)
	neverBoth(t, first, second)
	hosts := second.invite(protocol.RoleHost)
	first.stop()
	eventually(t, "second leader", second.leads)
	hosts.Servers = []string{second.Addr.String()}
	join(t, netio.System(), hosts, "room")
	if !holds(c.URL("charms", primary), "EXISTS (SELECT FROM own.v_nodes WHERE name = 'room')") {
		t.Error("the node is not in the URL's schema")
	}
}
