package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"charms/internal/when"
)

// Advisory locks are not replicated: a standby grants its own, and so does a
// former primary that still runs after its standby was promoted. So the lock
// counts only on a host that takes writes and has the highest timeline, a
// number that PostgreSQL raises at each promotion.

// timelineQuery gives the host's timeline in hex, or 0 if it takes no writes. It needs no privilege.
const timelineQuery = `CASE WHEN pg_is_in_recovery() OR current_setting('transaction_read_only') = 'on' THEN '0'
	ELSE substr(pg_walfile_name(pg_current_wal_lsn()), 1, 8) END`

// timelineKey is where a connection keeps the timeline that it was admitted with.
const timelineKey = "timeline"

var (
	errNotPrimary = errors.New("the host is a standby, or read-only")
	errSuperseded = errors.New("another host in --db has been promoted since this one was the primary")
)

// primaries knows the hosts of a URL, and the newest timeline that one of them has shown.
type primaries struct {
	config *pgx.ConnConfig
	// hosts has a config for each that reaches it alone, and names its host:port.
	hosts  []*pgconn.Config
	names  []string
	newest atomic.Uint64
}

func newPrimaries(config *pgx.ConnConfig) *primaries {
	p := &primaries{config: config}
	first := &pgconn.FallbackConfig{Host: config.Host, Port: config.Port, TLSConfig: config.TLSConfig}
	for _, way := range slices.Concat([]*pgconn.FallbackConfig{first}, config.Fallbacks) {
		name := fmt.Sprintf("%s:%d", way.Host, way.Port)
		if i := slices.Index(p.names, name); i >= 0 { // the same host, with or without TLS
			p.hosts[i].Fallbacks = append(p.hosts[i].Fallbacks, way)
			continue
		}
		host := &withSettings(config, nil).Config
		host.Host, host.Port, host.TLSConfig, host.Fallbacks, host.ValidateConnect = way.Host, way.Port, way.TLSConfig, nil, nil
		p.hosts, p.names = append(p.hosts, host), append(p.names, name)
	}
	return p
}

func (p *primaries) several() bool { return len(p.hosts) > 1 }

// judge takes in what timelineQuery gave, and returns nil for the newest primary.
func (p *primaries) judge(conn *pgconn.PgConn, hex string) error {
	timeline, err := strconv.ParseUint(hex, 16, 32)
	if err != nil || timeline == 0 {
		return errNotPrimary
	}
	if !p.several() {
		return nil // a single host may be restored to an earlier timeline
	}
	for known := p.newest.Load(); known < timeline && !p.newest.CompareAndSwap(known, timeline); {
		known = p.newest.Load()
	}
	if conn.CustomData()[timelineKey] = timeline; p.superseded(conn) {
		return errSuperseded
	}
	return nil
}

// superseded reports whether a connection leads to a former primary.
func (p *primaries) superseded(conn *pgconn.PgConn) bool {
	timeline, judged := conn.CustomData()[timelineKey].(uint64)
	return judged && timeline < p.newest.Load()
}

// admit returns nil for a connection to the newest primary.
func (p *primaries) admit(ctx context.Context, conn *pgconn.PgConn) error {
	results, err := conn.Exec(ctx, "SELECT "+timelineQuery).ReadAll()
	if err != nil {
		return err
	}
	return p.judge(conn, string(results[0].Rows[0][0]))
}

// survey asks every host for its timeline once. One that does not answer cannot be used either.
func (p *primaries) survey(ctx context.Context) {
	p.eachHost(func(host *pgconn.Config) {
		if conn, err := pgconn.ConnectConfig(ctx, host); err == nil {
			p.ask(ctx, conn)
			hangUp(ctx, conn)
		}
	})
}

// watch keeps asking until ctx ends. A promotion is thus seen well within the
// time that a server which has won the lock on the new primary waits.
func (p *primaries) watch(ctx context.Context) {
	p.eachHost(func(host *pgconn.Config) {
		for when.Sleep(ctx, heartbeatEvery) == nil {
			conn, err := pgconn.ConnectConfig(ctx, host)
			if err != nil {
				continue
			}
			for p.ask(ctx, conn); !conn.IsClosed() && when.Sleep(ctx, heartbeatEvery) == nil; {
				p.ask(ctx, conn)
			}
			hangUp(ctx, conn)
		}
	})
}

// ask notes a host's timeline. A connection that fails or falls silent is closed by that.
func (p *primaries) ask(ctx context.Context, conn *pgconn.PgConn) {
	ctx, cancel := context.WithTimeout(ctx, leaseValid)
	defer cancel()
	_ = p.admit(ctx, conn) // most are standbys
}

func (p *primaries) eachHost(visit func(*pgconn.Config)) {
	var visits sync.WaitGroup
	for _, host := range p.hosts {
		visits.Go(func() { visit(host) })
	}
	visits.Wait()
}

func hangUp(ctx context.Context, conn *pgconn.PgConn) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), heartbeatEvery)
	defer cancel()
	_ = conn.Close(ctx) // the session times out if this does not arrive
}
