package store

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"charms/internal/testenv/postgres"
)

func TestSQLiteAlwaysLeads(t *testing.T) {
	t.Parallel()
	leading, resign, err := open(t, sqliteOptions(t)).Lead(t.Context())
	if err != nil || leading.Err() != nil {
		t.Fatal(err, leading.Err())
	}
	if resign(); leading.Err() == nil {
		t.Error("it leads after resigning")
	}
}

// cable carries connections to the database. Once cut, it drops what is sent and closes nothing.
type cable struct{ cut atomic.Bool }

type cableEnd struct {
	*cable
	to io.Writer
}

func (e cableEnd) Write(p []byte) (int, error) {
	if e.cut.Load() {
		return len(p), nil
	}
	return e.to.Write(p)
}

// connect returns the URL of the same database by way of the cable.
func (c *cable) connect(t *testing.T, url string) string {
	config := must(postgresConfig(url))
	network, address := pgconn.NetworkAddress(config.Host, config.Port)
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	context.AfterFunc(t.Context(), func() { listener.Close() })
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			far := must(net.Dial(network, address))
			context.AfterFunc(t.Context(), func() { near.Close(); far.Close() })
			go func() { _, _ = io.Copy(cableEnd{c, far}, near) }()
			go func() { _, _ = io.Copy(cableEnd{c, near}, far) }()
		}
	}()
	port := netip.MustParseAddrPort(listener.Addr().String()).Port()
	return postgres.With(postgres.With(url, "host", "127.0.0.1"), "port", strconv.Itoa(int(port)))
}

// The lease runs on PostgreSQL's clock, so this takes real time.
func TestNeverTwoLeaders(t *testing.T) {
	t.Parallel()
	for name, freed := range map[string]bool{"the lock times out": false, "the lock is freed at once": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			o := postgresOptions(t)
			second := open(t, o)
			var c cable
			tag := string(newSecret())
			first := open(t, Options{URL: postgres.With(c.connect(t, o.URL), "application_name", tag)})
			led, resignFirst, err := first.Lead(t.Context())
			ok(t, err)
			defer resignFirst()
			ok(t, second.EndStream(t.Context(), tester, "dealt with by the first"))

			c.cut.Store(true)
			if freed {
				must(second.writer.Exec("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = $1", tag))
			}
			leading, resign, err := second.Lead(t.Context())
			ok(t, err)
			defer resign()
			if !errors.Is(context.Cause(led), errLeadLost) || leading.Err() != nil {
				t.Errorf("the first server's lead: %v; the second's: %v", context.Cause(led), leading.Err())
			}
			if second.watched.Load() != 1 {
				t.Error("the new leader would repeat an old action")
			}
		})
	}
}
