package server_test

import (
	"database/sql"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"charms/internal/control"
	"charms/internal/netio"
	"charms/internal/testenv/postgres"
	"charms/protocol"
	"charms/server"
)

// cable leads to the database until it is cut, and then drops all in silence.
type cable struct {
	listener net.Listener
	cut      atomic.Bool
}

// newCable returns the URL that leads through it. It is taken away when the test's context ends.
func newCable(t *testing.T, database string) (*cable, string) {
	config := must(pgconn.ParseConfig(database))
	network, address := pgconn.NetworkAddress(config.Host, config.Port)
	c := &cable{listener: must(net.Listen("tcp", "127.0.0.1:0"))}
	go func() {
		<-t.Context().Done()
		_ = c.listener.Close()
	}()
	go func() {
		for near, err := c.listener.Accept(); err == nil; near, err = c.listener.Accept() {
			far := must(net.Dial(network, address))
			go c.carry(far, near)
			go c.carry(near, far)
			go func() {
				<-t.Context().Done()
				_ = errors.Join(near.Close(), far.Close())
			}()
		}
	}()
	host, port, _ := net.SplitHostPort(c.listener.Addr().String())
	return c, postgres.With(postgres.With(database, "host", host), "port", port)
}

func (c *cable) carry(to io.Writer, from io.Reader) {
	buffer := make([]byte, 32<<10)
	for n, err := from.Read(buffer); err == nil; n, err = from.Read(buffer) {
		if !c.cut.Load() {
			_, _ = to.Write(buffer[:n]) // the reader of the other direction notices
		}
	}
}

// eventually polls in real time, which a real database needs.
func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for end := time.Now().Add(time.Minute); !done(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(end) {
			t.Fatalf("no %s within a minute", what)
		}
	}
}

func TestAnotherServerTakesOverFromALeaderThatIsCutOff(t *testing.T) {
	t.Parallel()
	database := postgres.Schema(t)
	cable, throughCable := newCable(t, database)
	serve := func(db string) running {
		return start(t, server.Config{Data: t.TempDir(), DB: db, Bind: netip.MustParseAddr("127.0.0.1"), AnyPorts: true, NoLastResort: true})
	}
	first := serve(throughCable)
	hosts := first.invite(protocol.RoleHost)
	dialError := func(r running) error {
		conn, err := control.Dial(t.Context(), control.Options{Network: netio.System(), Servers: []string{r.Addr.String()}, Fingerprint: hosts.Fingerprint})
		if err == nil {
			conn.CloseNow()
		}
		return err
	}
	eventually(t, "first leader", func() bool { return dialError(first) == nil })
	room := join(t, netio.System(), hosts, "room")
	second := serve(database)
	if err := dialError(second); !errors.Is(err, control.ErrStandby) {
		t.Fatalf("the second server, asked with the first one's key: %v", err)
	}

	eventually(t, "call to connect again", func() bool { return room.Err() != nil })
	if room = room.again(); !slices.Contains(room.welcome.Servers, second.Addr.String()) {
		t.Fatalf("the host knows only of %v", room.welcome.Servers)
	}
	dish := join(t, netio.System(), second.invite(protocol.RoleRelayer), "dish")
	room.options.Servers, hosts.Servers = room.welcome.Servers, room.welcome.Servers
	state := link(dish.describe(true, publishing), room.describe(true, asking))

	cable.cut.Store(true)
	began := time.Now()
	eventually(t, "second leader", func() bool { return dialError(second) == nil })
	if body, err := room.Receive(t.Context()); err == nil || !errors.Is(dialError(first), control.ErrStandby) {
		t.Fatalf("the old leader still serves, or sent %+v", body)
	}
	room.again().describe(true, protocol.Resume{Requests: asking.Requests, Sessions: []protocol.SessionState{state}})
	state.Side, state.Peer = protocol.SideRelayer, room.welcome.Node
	dish = dish.again().describe(true, protocol.Resume{Offers: publishing.Offers, Sessions: []protocol.SessionState{state}})
	link(dish, join(t, netio.System(), hosts, "late").describe(true, asking))
	t.Logf("a new host was matched %.1f s after the leader was cut off", time.Since(began).Seconds())

	db := must(sql.Open("pgx", database))
	defer db.Close()
	eventually(t, "both sessions in the views", func() bool {
		var kept, all int
		err := db.QueryRow(fmt.Sprintf("SELECT count(*) FILTER (WHERE id = %d), count(*) FROM v_sessions WHERE state = 'active'", state.Session)).Scan(&kept, &all)
		return err == nil && kept == 1 && all == 2
	})
}
