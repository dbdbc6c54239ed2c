package netns

import (
	"context"
	"database/sql"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	_ "modernc.org/sqlite" // to read the server's views

	"charms/integration/internal/meter"
	"charms/internal/netio"
)

// Stream is the name under which an Overlay's relayers offer the broadcast.
const Stream = "lecture"

// patience is for steps that take a second or two, on a machine under load.
const patience = time.Minute

var (
	// Group is where Broadcast sends.
	Group = netip.MustParseAddrPort("239.255.7.7:5004")
	// Out is where a Viewer's host sends, on its own machine.
	Out = netip.MustParseAddrPort("127.0.0.1:6004")
)

// programs builds both once. They are kept open and unlinked, so nothing is left to clean up.
var programs = sync.OnceValues(func() (map[string]*os.File, error) {
	dir, err := os.MkdirTemp("", "charms-programs-")
	if err != nil {
		return nil, err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	build := exec.Command("go", "build", "-buildvcs=false", "-o", dir, "charms/cmd/charms-server", "charms/cmd/charms-peer")
	if output, err := build.CombinedOutput(); err != nil {
		return nil, fmt.Errorf("go build: %w\n%s", err, output)
	}
	files := map[string]*os.File{}
	for _, name := range []string{"charms-server", "charms-peer"} {
		if files[name], err = os.Open(filepath.Join(dir, name)); err != nil {
			return nil, err
		}
	}
	return files, nil
})

// Program returns the path of "charms-server" or "charms-peer", built from this tree.
func Program(tb testing.TB, name string) string {
	tb.Helper()
	files, err := programs()
	if err != nil {
		tb.Fatal(err)
	}
	link := filepath.Join(tb.TempDir(), name)
	if err := os.Symlink(pathOf(files[name]), link); err != nil {
		tb.Fatal(err)
	}
	return link
}

// Broadcast multicasts a stream from the sky to Group, until stop is called or the test ends.
func (n *Internet) Broadcast(source meter.Source) (stop func()) {
	n.tb.Helper()
	conn, err := n.Sky.ListenUDP(netip.MustParseAddrPort("10.99.0.1:0"), netio.Options{Buffer: 4 << 20, Fragment: true})
	n.Sky.must(err)
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		source.Run(ctx, func(channel meter.Channel, packet []byte) {
			to := netip.AddrPortFrom(Group.Addr(), Group.Port()+uint16(channel))
			if err := conn.WriteBatch([]netio.Datagram{{Data: packet, Addr: to}}); err != nil {
				n.tb.Errorf("broadcasting: %v", err)
				cancel()
			}
		})
	})
	stop = func() {
		cancel()
		running.Wait()
		_ = conn.Close()
	}
	n.tb.Cleanup(stop)
	return stop
}

// Overlay is a server on two public addresses, and the peers that join it.
type Overlay struct {
	Site   *Site
	Server *Process
	// Peers are by node name.
	Peers map[string]*Process
	// Data is the server's folder, and SDP the file that relayers are given.
	Data, SDP string

	net          *Internet
	server, peer string // the programs
	flags        []string
}

// Overlay starts a server at a new site, which has IPv6 if config says so.
func (n *Internet) Overlay(config SiteConfig, sdp string, flags ...string) *Overlay {
	n.tb.Helper()
	o := &Overlay{
		Site: n.Site("server", config), Peers: map[string]*Process{},
		Data: filepath.Join(n.Dir, "server"), SDP: filepath.Join(n.Dir, Stream+".sdp"),
		net: n, server: Program(n.tb, "charms-server"), peer: Program(n.tb, "charms-peer"),
	}
	o.Site.must(os.WriteFile(o.SDP, []byte(sdp), 0o600))
	o.flags = append([]string{"serve", "--data", o.Data}, flags...)
	for _, public := range []netip.Addr{o.Site.Addr, o.Site.SecondAddr(), o.Site.Addr6} {
		if public.IsValid() {
			o.flags = append(o.flags, "--public-ip", public.String())
		}
	}
	o.StartServer()
	return o
}

// StartServer starts the server again, after Server.Stop.
func (o *Overlay) StartServer() {
	o.net.tb.Helper()
	o.Server = o.Site.Start(o.server, o.flags...)
	o.net.Until(patience, "server on TCP port 7443", func() bool { return strings.Contains(o.Site.Run("ss", "-Hltn"), ":7443") })
}

// Invite returns a new invite for "relayer", "host" or "viewer".
func (o *Overlay) Invite(role string) string {
	o.net.tb.Helper()
	return o.Admin("invite", "--role", role)
}

// Admin runs one of the server's commands, and returns what it prints.
func (o *Overlay) Admin(words ...string) string {
	o.net.tb.Helper()
	return strings.TrimSpace(o.Site.Run(o.server, append(words, "--data", o.Data)...))
}

func (o *Overlay) joining(command, role, name string) []string {
	return []string{command, "--join", o.Invite(role), "--state", filepath.Join(o.net.Dir, "state-"+name), "--name", name}
}

// Netcheck returns what `charms-peer netcheck --json` prints.
func (o *Overlay) Netcheck(m *Machine) string {
	o.net.tb.Helper()
	return m.Run(o.peer, append(o.joining("netcheck", "host", m.Name), "--json")...)
}

// Relayer starts a relayer named after its machine, and waits for its offer.
func (o *Overlay) Relayer(m *Machine, flags ...string) *Process {
	o.net.tb.Helper()
	o.Peers[m.Name] = m.Start(o.peer, slices.Concat(o.joining("relayer", "relayer", m.Name),
		[]string{"--stream", Stream, "--source", o.SDP, "--interface", "sat0"}, flags)...)
	o.net.Until(patience, "offer from "+m.Name, func() bool {
		return len(o.Query("SELECT node FROM v_offers WHERE stream = ? AND node = ?", Stream, m.Name)) > 0
	})
	return o.Peers[m.Name]
}

// Host starts a host that sends the stream to out.
func (o *Overlay) Host(m *Machine, name string, out netip.AddrPort, flags ...string) *Process {
	o.net.tb.Helper()
	o.Peers[name] = m.Start(o.peer, slices.Concat(o.joining("host", "host", name),
		[]string{"--stream", Stream, "--out", "rtp://" + out.String()}, flags)...)
	return o.Peers[name]
}

// IdleHost starts a host named after its machine, which asks for no stream, and waits until it can relay.
func (o *Overlay) IdleHost(m *Machine) *Process {
	o.net.tb.Helper()
	o.Peers[m.Name] = m.Start(o.peer, append(o.joining("host", "host", m.Name), "--uplink", "10M")...)
	o.net.Until(patience, "profile from "+m.Name, func() bool {
		return len(o.Query("SELECT name FROM v_nodes WHERE name = ? AND capacity_bps > 0", m.Name)) > 0
	})
	return o.Peers[m.Name]
}

// Viewer starts a host named after its machine, with a sink in its player's
// place, and waits for the first packet.
func (o *Overlay) Viewer(m *Machine, flags ...string) *meter.Sink {
	tb := o.net.tb
	tb.Helper()
	sink := meter.Listen(tb, m, Out)
	o.Host(m, m.Name, Out, flags...)
	if !sink.Wait(tb.Context(), patience) {
		tb.Fatalf("no packet at %s in %v", m.Name, patience)
	}
	return sink
}

// Parent waits for a host's "main" or "backup" session, and returns its relayer's name.
func (o *Overlay) Parent(host, role string, otherThan ...string) string {
	o.net.tb.Helper()
	var names []string
	o.net.Until(patience, role+" session for "+host, func() bool {
		names = o.Query("SELECT relayer FROM v_sessions WHERE host = ? AND role = ? AND state = 'active'", host, role)
		names = slices.DeleteFunc(names, func(name string) bool { return slices.Contains(otherThan, name) })
		return len(names) > 0
	})
	return names[0]
}

// Query returns the one column of a query on the server's database.
func (o *Overlay) Query(query string, args ...any) (column []string) {
	o.net.tb.Helper()
	db, err := sql.Open("sqlite", "file:"+filepath.Join(o.Data, "charms.db")+"?mode=ro&_pragma=busy_timeout(5000)")
	o.Site.must(err)
	defer func() { _ = db.Close() }()
	rows, err := db.QueryContext(context.Background(), query, args...)
	o.Site.must(err)
	defer func() { _ = rows.Close() }()
	for rows.Next() {
		var value sql.NullString
		o.Site.must(rows.Scan(&value))
		column = append(column, value.String)
	}
	o.Site.must(rows.Err())
	return column
}
