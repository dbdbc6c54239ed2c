package server_test

import (
	"context"
	"crypto/tls"
	"database/sql"
	"fmt"
	"log/slog"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"charms/bwprobe"
	"charms/internal/control"
	"charms/internal/netio"
	"charms/internal/simnet"
	"charms/protocol"
	"charms/server"
)

func (r *rig) database() *sql.DB {
	db := must(sql.Open("sqlite", filepath.Join(r.config.Data, "charms.db")))
	r.t.Cleanup(func() { _ = db.Close() })
	return db
}

func (r *rig) expectRow(query, want string) {
	r.t.Helper()
	time.Sleep(time.Second)
	var got sql.NullString
	if err := r.database().QueryRow(query).Scan(&got); err != nil || got.String != want {
		r.t.Errorf("%s: got %q (%v), want %q", query, got.String, err, want)
	}
}

const mains = "SELECT group_concat(relayer || '>' || host) FROM v_sessions WHERE role = 'main' AND state = 'active'"

func TestPeersAreMatchedAndSurviveARestart(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		dish := r.join(protocol.RoleRelayer, "dish").describe(true, publishing)
		room := r.join(protocol.RoleHost, "room").describe(true, asking)
		state := link(dish, room)
		r.expectRow(mains, "dish>room")
		r.expectRow("SELECT group_concat(node) FROM v_offers", "dish")

		r.stop()
		if body, err := room.Receive(t.Context()); err == nil {
			t.Errorf("a server that stops sent %T", body)
		}
		lastResort := r.LastResort
		if r.running = start(t, r.config); r.LastResort != lastResort {
			t.Error("the last resort's invite was made anew")
		}
		back := room.again().describe(true, protocol.Resume{Requests: asking.Requests, Sessions: []protocol.SessionState{state}})
		if back.welcome.Node != room.welcome.Node || back.welcome.Cookie != "" {
			t.Errorf("the host came back as %+v", back.welcome)
		}
		r.expectRow(mains, "dish>room")
	})
}

func TestANewConnectionReplacesTheOld(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		old := r.join(protocol.RoleHost, "room")
		fresh := old.again()
		old.expectRefusal(protocol.CodeReplaced)
		time.Sleep(5 * time.Second)
		fresh.Send(&protocol.Browse{})
		await[*protocol.Catalog](fresh)
	})
}

func TestRevokingEndsANodesSessionsAndConnections(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		dish := r.join(protocol.RoleRelayer, "dish").describe(true, publishing)
		room := r.join(protocol.RoleHost, "room").describe(true, asking)
		tunnel := must(control.DialTunnel(t.Context(), room.options, room.hello.Cookie))
		defer tunnel.Close()
		link(dish, room)
		began := time.Now()
		if status, body := r.request(r.site(), http.MethodPost, fmt.Sprintf("/api/v1/nodes/%d/revoke", room.welcome.Node), r.AdminToken); status/100 != 2 {
			t.Fatal(status, body)
		}
		await[*protocol.Close](dish)
		room.expectRefusal(protocol.CodeRevoked)
		if <-tunnel.Done(); time.Since(began) > 2*time.Second {
			t.Errorf("it took %v", time.Since(began))
		}
		again := dial(t, room.options)
		again.Send(&room.hello)
		again.expectRefusal(protocol.CodeRevoked)
	})
}

func TestADamagedDatabaseStopsNoReconnectOrMatch(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		dish, room, invite := r.join(protocol.RoleRelayer, "dish"), r.join(protocol.RoleHost, "room"), r.invite(protocol.RoleHost)
		time.Sleep(time.Second)
		synctest.Wait()
		must(r.database().Exec("PRAGMA legacy_alter_table = ON; ALTER TABLE nodes RENAME TO gone"))

		link(dish.again().describe(true, publishing), room.again().describe(true, asking))
		newcomer := dial(t, room.options)
		newcomer.Send(&protocol.Hello{Secret: invite.Secret})
		newcomer.expectRefusal(protocol.CodeBusy)
	})
}

func probe(t *testing.T, from netio.Network, grant *protocol.MeasureGrant) (bwprobe.Result, error) {
	socket := must(from.ListenUDP(netip.AddrPort{}, netio.Options{}))
	defer socket.Close()
	sender := bwprobe.NewSender(bwprobe.Config{Max: bwprobe.Rate(grant.Max), Ticket: grant.Ticket}, func(packet []byte) error {
		return socket.WriteBatch([]netio.Datagram{{Data: packet, Addr: grant.Addrs[0]}})
	})
	go func() {
		for batch, err := socket.ReadBatch(); err == nil; batch, err = socket.ReadBatch() {
			for _, d := range batch {
				sender.Handle(d.Data)
			}
		}
	}()
	return sender.Run(t.Context())
}

func TestUplinksAreMeasuredHereOrAtABandwidthServer(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		site := r.internet.Machine(simnet.SiteConfig{NAT: simnet.PortRestricted, Link: simnet.Link{Delay: 10 * time.Millisecond, Up: 4_000_000}})
		room := join(t, site, r.invite(protocol.RoleHost), "room")
		measureAt := func(want netip.Addr) {
			t.Helper()
			room.Send(&protocol.MeasureRequest{})
			grant := await[*protocol.MeasureGrant](room)
			result, err := probe(t, site, grant)
			if err != nil || grant.Addrs[0].Addr() != want || result.Total < 3_000_000 || result.Total > 5_000_000 {
				t.Errorf("measured %v at %v, want 4 Mbit/s at %v: %v", result.Total, grant.Addrs, want, err)
			}
			room.Send(&protocol.Measured{})
		}
		measureAt(r.machine.Addr())

		remote, state := r.internet.Machine(simnet.SiteConfig{}), t.TempDir()
		for _, invite := range []string{must(r.Invite(protocol.RoleProbe)), ""} { // the second time by its cookie
			ctx, cancel := context.WithCancel(t.Context())
			done := make(chan error)
			go func() {
				done <- server.RunProbe(ctx, server.ProbeConfig{Join: invite, StateDir: state, Network: remote, Log: slog.New(slog.DiscardHandler)})
			}()
			time.Sleep(time.Second)
			measureAt(remote.Addr())
			cancel()
			if err := <-done; err != nil {
				t.Error(err)
			}
		}
		time.Sleep(time.Second)
		measureAt(r.machine.Addr())

		err := server.RunProbe(t.Context(), server.ProbeConfig{Join: must(r.Invite(protocol.RoleHost)), StateDir: t.TempDir(), Network: remote})
		if err == nil || !strings.Contains(err.Error(), "--role probe") {
			t.Errorf("with a host's invite: %v", err)
		}
	})
}

func TestHealthAndMetrics(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		link(r.join(protocol.RoleRelayer, "dish").describe(true, publishing), r.join(protocol.RoleHost, "room").describe(true, asking))
		time.Sleep(time.Second)
		outside := r.site()
		if status, body := r.request(outside, http.MethodGet, "/healthz", ""); status != http.StatusOK || body != "ok: leading\n" {
			t.Error(status, body)
		}
		if status, _ := r.request(outside, http.MethodGet, "/metrics", "guess"); status != http.StatusUnauthorized {
			t.Errorf("a stranger got %d", status)
		}
		_, secure := r.request(outside, http.MethodGet, "/metrics", r.AdminToken)
		_, plain := r.request(r.machine, http.MethodGet, "http://"+r.Portal.String()+"/metrics", "")
		for _, want := range []string{`charms_server_stream_hosts{stream="lecture"} 1`, `charms_server_events_total{kind="join"} 2`, "charms_server_leader 1"} {
			if !strings.Contains(secure, want) || !strings.Contains(plain, want) {
				t.Errorf("no %s in\n%s", want, secure)
			}
		}
	})
}

func TestAnOwnCertificateIsForBrowsersAndIsRenewed(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		r.stop()
		r.config.CertFile = filepath.Join(t.TempDir(), "own.pem")
		r.config.KeyFile = r.config.CertFile
		for renewal := range 2 {
			pem := must(control.NewKey())
			if err := os.WriteFile(r.config.CertFile, pem, 0o600); err != nil {
				t.Fatal(err)
			}
			if renewal == 0 {
				r.running = start(t, r.config)
			}
			time.Sleep(2 * time.Minute)
			browser := tls.Client(must(r.site().DialTCP(t.Context(), r.Servers[0])), &tls.Config{InsecureSkipVerify: true})
			if err := browser.Handshake(); err != nil || !browser.ConnectionState().PeerCertificates[0].Equal(must(control.LoadKey(pem)).Leaf) {
				t.Errorf("a browser was not shown certificate %d: %v", renewal, err)
			}
			_ = browser.Close()
			r.join(protocol.RoleHost, "room")
		}
	})
}

func TestWhatKeepsAServerFromStartingIsNamed(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		for want, config := range map[string]server.Config{
			"another CHARMS program": {Data: r.config.Data},
			"--stun-port":            {},
			"--port":                 {STUNPort: 4000},
			"--portal-port":          {STUNPort: 4000, Port: 4000, PortalPort: r.Portal.Port()},
			"--public-ip":            {PublicIPs: []netip.Addr{netip.IPv4Unspecified()}},
			"HOST:PORT":              {Names: []string{"https://example.org/"}},
			"--alt-stun-port":        {STUNPort: 65535},
			`"example.org:99999"`:    {Names: []string{"example.org:99999"}},
			`"example.org:443:443"`:  {Names: []string{"example.org:443:443"}},
			"uplink share":           {UplinkShare: 2},
			"PEM":                    {CertFile: "missing.pem", KeyFile: "missing.pem"},
		} {
			if config.Network, config.Log = r.machine, slog.New(slog.DiscardHandler); config.Data == "" {
				config.Data = t.TempDir()
			}
			if err := server.Run(t.Context(), config); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want a word of %q", err, want)
			}
		}
	})
}
