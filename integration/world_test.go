package integration

import (
	"context"
	"database/sql"
	"flag"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"charms/integration/internal/meter"
	"charms/internal/logging"
	"charms/internal/simnet"
	"charms/peer"
	"charms/protocol"
	"charms/server"
)

var showLogs = flag.Bool("logs", false, "print the logs of the programs on the simulated network")

const (
	lecture protocol.StreamName = "lecture"
	// dishPort is where every simulated dish delivers.
	dishPort = 5004
)

var playerAddr = netip.MustParseAddrPort("127.0.0.1:6004")

// world is the real server and peers on a simulated internet, in virtual time.
type world struct {
	*testing.T
	ctx     context.Context
	jobs    sync.WaitGroup
	net     *simnet.Internet
	dir     string
	source  meter.Source
	db      *sql.DB
	invites map[protocol.NodeRole]string

	serverMachine *simnet.Machine
	serverIPs     []netip.Addr
	info          server.Info
	stopServer    func()
	stopEncoder   func() [2]uint64

	// mu guards nodes, and their fields that change.
	mu    sync.Mutex
	nodes []*worldNode
}

// worldNode is a relayer or a host.
type worldNode struct {
	name    string
	machine *simnet.Machine
	config  peer.Config
	// sink is a host's player.
	sink *meter.Sink
	// stop ends the program as a signal does, and returns what it returned.
	stop func() error
	done <-chan struct{}
	// hears is a dish's weather; nil is a clear sky.
	hears func() bool
	gone  bool
}

func (n *worldNode) isDish() bool { return n.config.Role == protocol.RoleRelayer }

// inWorld runs a test beside a server that is up.
func inWorld(t *testing.T, seed uint64, source meter.Source, test func(*world)) {
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		w := &world{T: t, ctx: ctx, net: simnet.New(seed), dir: dir, source: source, invites: map[protocol.NodeRole]string{}}
		defer w.jobs.Wait()
		defer cancel()
		w.serverMachine = w.net.Machine(simnet.SiteConfig{Link: simnet.Link{Delay: 2 * time.Millisecond}})
		w.serverIPs = []netip.Addr{w.serverMachine.Addr(), w.serverMachine.AddAddr()}
		w.startServer()
		var err error
		for _, role := range []protocol.NodeRole{protocol.RoleRelayer, protocol.RoleHost} {
			w.invites[role], err = w.info.Invite(role)
			w.must(err)
		}
		w.must(os.WriteFile(w.sdp(), []byte(source.SDP(netip.AddrPortFrom(playerAddr.Addr(), dishPort))), 0o600))
		w.db, err = sql.Open("sqlite", "file:"+filepath.ToSlash(filepath.Join(dir, "server", "charms.db"))+"?mode=ro")
		w.must(err)
		defer func() { _ = w.db.Close() }()
		test(w)
	})
}

func (w *world) must(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

func (w *world) sdp() string { return filepath.Join(w.dir, "lecture.sdp") }

func (w *world) logger(name string) *slog.Logger {
	if !*showLogs {
		return slog.New(slog.DiscardHandler)
	}
	return logging.New(stamped{name}, slog.LevelDebug, false)
}

// stamped adds the milliseconds and the program's name to each line of a log.
type stamped struct{ name string }

func (s stamped) Write(line []byte) (int, error) {
	fmt.Printf("%s %-8s %s", time.Now().Format("04:05.000"), s.name, line[len(time.DateTime)+1:])
	return len(line), nil
}

// start runs a program until it is stopped or the test ends.
func (w *world) start(run func(context.Context) error) (stop func() error, done <-chan struct{}) {
	ctx, cancel := context.WithCancel(w.ctx)
	ended := make(chan struct{})
	var err error
	w.jobs.Go(func() {
		defer close(ended)
		err = run(ctx)
	})
	return func() error {
		cancel()
		<-ended
		return err
	}, ended
}

// startServer also runs the last resort, as the command does.
func (w *world) startServer() {
	ready, machine := make(chan server.Info, 1), w.serverMachine
	stop, done := w.start(func(ctx context.Context) error {
		return server.Run(ctx, server.Config{
			Data: filepath.Join(w.dir, "server"), PublicIPs: w.serverIPs, NoPlainPortal: true,
			Ready: func(info server.Info) { ready <- info }, Log: w.logger("server"), Network: machine,
		})
	})
	select {
	case w.info = <-ready:
	case <-done:
		w.Fatal("the server did not start: ", stop())
	}
	config := w.peerConfig("last-resort", protocol.RoleLastResort, machine)
	config.Join = w.info.LastResort
	stopLastResort, _ := w.start(func(ctx context.Context) error { return peer.Run(ctx, config) })
	w.stopServer = func() {
		w.must(stop())
		w.must(stopLastResort())
	}
}

// crashServer cuts the server's machine off without a word, until startServer.
func (w *world) crashServer() {
	w.serverMachine = w.serverMachine.Reboot()
	w.stopServer()
}

func (w *world) peerConfig(name string, role protocol.NodeRole, machine *simnet.Machine) peer.Config {
	return peer.Config{
		Role: role, Join: w.invites[role], StateDir: filepath.Join(w.dir, name), Name: name, Uplink: 100e6,
		RTSP: peer.Listen{Off: true}, HTTP: peer.Listen{Off: true}, Log: w.logger(name), Network: machine,
	}
}

// behindNAT is an ordinary school, 10 ms from the core.
var behindNAT = simnet.SiteConfig{NAT: simnet.PortRestricted, Link: simnet.Link{Delay: 10 * time.Millisecond}}

func (w *world) relayer(name string, site simnet.SiteConfig, options ...func(*peer.Config)) *worldNode {
	n := &worldNode{name: name, machine: w.net.Machine(site)}
	n.config = w.peerConfig(name, protocol.RoleRelayer, n.machine)
	n.config.Sources = []peer.Source{{Location: w.sdp(), Stream: lecture}}
	return w.add(n, options)
}

func (w *world) host(name string, site simnet.SiteConfig, options ...func(*peer.Config)) *worldNode {
	n := &worldNode{name: name, machine: w.net.Machine(site), sink: meter.NewSink()}
	n.config = w.peerConfig(name, protocol.RoleHost, n.machine)
	n.config.Stream, n.config.Out, n.config.Network = lecture, "rtp://"+playerAddr.String(), n.sink.Intercept(n.machine, playerAddr)
	return w.add(n, options)
}

func (w *world) add(n *worldNode, options []func(*peer.Config)) *worldNode {
	for _, option := range options {
		option(&n.config)
	}
	w.run(n)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.nodes = append(w.nodes, n)
	return n
}

func (w *world) run(n *worldNode) {
	config := n.config
	n.stop, n.done = w.start(func(ctx context.Context) error { return peer.Run(ctx, config) })
}

func maxHosts(n int) func(*peer.Config) { return func(c *peer.Config) { c.MaxHosts = n } }

// kill is a power cut.
func (w *world) kill(n *worldNode) {
	n.machine.Crash()
	w.retire(n)
}

// retire stops a node, and does not wait for it.
func (w *world) retire(n *worldNode) {
	w.mu.Lock()
	defer w.mu.Unlock()
	n.gone = true
	w.jobs.Go(func() { _ = n.stop() })
}

// living returns the nodes that run and suit.
func (w *world) living(suits func(*worldNode) bool) []*worldNode {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(w.nodes), func(n *worldNode) bool { return n.gone || !suits(n) })
}

// broadcast starts the encoder, or starts it again with the same SSRC,
// sequence numbers and timestamps.
func (w *world) broadcast() {
	source := w.source
	if w.stopEncoder != nil {
		source.FirstNumber = w.stopEncoder()
	}
	var next [2]uint64
	stop, _ := w.start(func(ctx context.Context) error {
		next = source.Run(ctx, func(channel meter.Channel, packet []byte) {
			w.mu.Lock()
			defer w.mu.Unlock()
			for _, n := range w.nodes {
				if n.isDish() && (n.hears == nil || n.hears()) {
					n.machine.Dish(dishPort+uint16(channel), packet)
				}
			}
		})
		return nil
	})
	w.stopEncoder = func() [2]uint64 {
		_ = stop()
		return next
	}
}

// ask returns the first column of a query of the views.
func (w *world) ask(query string, args ...any) (column []string) {
	w.Helper()
	rows, err := w.db.QueryContext(w.ctx, query, args...)
	w.must(err)
	defer func() { _ = rows.Close() }()
	for rows.Next() {
		var value string
		w.must(rows.Scan(&value))
		column = append(column, value)
	}
	w.must(rows.Err())
	return column
}

// within waits for a condition, and fails the test if the time runs out.
func (w *world) within(limit time.Duration, what string, holds func() bool) {
	w.Helper()
	for deadline := time.Now().Add(limit); !holds(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			w.Fatalf("not within %v: %s", limit, what)
		}
	}
}

// feeder waits for a host's open session in a role, and returns its relayer.
func (w *world) feeder(host *worldNode, role protocol.SessionRole) *worldNode {
	w.Helper()
	var found []*worldNode
	w.within(5*time.Second, fmt.Sprintf("a %s for %s", role, host.name), func() bool {
		names := w.ask("SELECT relayer FROM v_sessions WHERE host = ? AND role = ? AND state = 'active'", host.name, role)
		found = w.living(func(n *worldNode) bool { return slices.Contains(names, n.name) })
		return len(found) > 0
	})
	return found[0]
}

// plays waits for a host's first packet.
func (w *world) plays(host *worldNode, limit time.Duration) {
	w.Helper()
	if !host.sink.Wait(w.ctx, limit) {
		w.Fatalf("%s got no packet within %v", host.name, limit)
	}
}

// whole wants every packet, once, in order, and no longer pause than given.
func (w *world) whole(host *worldNode, pause time.Duration) {
	w.Helper()
	if r := host.sink.Result(); !r.Whole() || r.Pause > pause {
		w.Errorf("%s: %v; the pause may be %v", host.name, r, pause)
	}
}
