// Package netns builds a small internet of network namespaces, with the
// kernel's own NAT, and runs the two programs on it. It needs root on Linux.
//
//	sky (multicast) ── sat0 ─┐
//	                      Machine ── router ── [outer router] ── wire ── core ── other sites
//
// No namespace has a link to the machine's own network. They have no names,
// and last only as long as the test holds them, so even a test that is killed
// leaves nothing behind. Every failure ends the test, so call from its goroutine.
package netns

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"charms/internal/netio"
	"charms/internal/testenv"
)

// Internet is a core, a sky and the sites between them.
type Internet struct {
	tb testing.TB
	// Dir is for the test's files.
	Dir string
	// Sky reaches every dish by multicast, from 10.99.0.1 on interface "beam".
	Sky  *Namespace
	core *Namespace

	sites int
}

// New skips the test where namespaces cannot be had.
func New(tb testing.TB) *Internet {
	tb.Helper()
	testenv.Root(tb)
	for _, program := range []string{"ip", "nft", "tc"} {
		testenv.Program(tb, program)
	}
	n := &Internet{tb: tb, Dir: tb.TempDir()}
	n.core, n.Sky = n.router("core"), n.namespace("sky")
	// The core stands for several hops: what was sent with a TTL under 8 ends in it.
	n.core.Nft("hops", "chain c { type filter hook forward priority 0; ip ttl < 6 drop; ip6 hoplimit < 6 drop; }")
	n.Sky.IP("link add beam type bridge mcast_snooping 0", "addr add 10.99.0.1/24 dev beam",
		"link set beam up", "route add 224.0.0.0/4 dev beam")
	return n
}

// Until waits for a condition, and ends the test if it does not come.
func (n *Internet) Until(limit time.Duration, what string, condition func() bool) {
	n.tb.Helper()
	for deadline := time.Now().Add(limit); !condition(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			n.tb.Fatalf("no %s in %v", what, limit)
		}
	}
}

// Namespace is one network stack. It is a netio.Network, so code in the test's
// own process can run inside it.
type Namespace struct {
	Name string
	net  *Internet
	file *os.File
}

var _ netio.Network = (*Namespace)(nil)

func (n *Internet) namespace(name string) *Namespace {
	n.tb.Helper()
	file, err := unshare()
	if err != nil {
		testenv.Missing(n.tb, "network namespaces ("+err.Error()+")")
	}
	n.tb.Cleanup(func() { _ = file.Close() })
	ns := &Namespace{Name: name, net: n, file: file}
	ns.sysctl("ipv6/conf/default/accept_dad", "0")
	ns.IP("link set lo up")
	return ns
}

func (n *Internet) router(name string) *Namespace {
	ns := n.namespace(name)
	ns.sysctl("ipv4/ip_forward", "1")
	ns.sysctl("ipv6/conf/all/forwarding", "1")
	return ns
}

// pathOf names an open file for other processes.
func pathOf(file *os.File) string { return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), file.Fd()) }

// Do runs a function inside the namespace. Sockets that it opens and processes
// that it starts stay there; goroutines that it starts do not. It may be called
// from any goroutine.
func (ns *Namespace) Do(f func() error) error { return enter(ns.file, f) }

func (ns *Namespace) must(err error) {
	ns.net.tb.Helper()
	if err != nil {
		ns.net.tb.Fatalf("%s: %v", ns.Name, err)
	}
}

// sysctl ignores settings that the kernel lacks, as it does IPv6's when that is off.
func (ns *Namespace) sysctl(name, value string) {
	if err := ns.Do(func() error { return os.WriteFile("/proc/sys/net/"+name, []byte(value), 0) }); !os.IsNotExist(err) {
		ns.must(err)
	}
}

// Run runs a program to its end, and returns its standard output.
func (ns *Namespace) Run(program string, args ...string) string {
	ns.net.tb.Helper()
	return ns.pipe("", program, args...)
}

func (ns *Namespace) pipe(input, program string, args ...string) string {
	ns.net.tb.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, program, args...)
	var stdout, stderr strings.Builder
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(input), &stdout, &stderr
	if err := ns.Do(cmd.Run); err != nil {
		ns.net.tb.Fatalf("%s: %s: %v\n%s\n%s", ns.Name, cmd, err, input, &stderr)
	}
	return stdout.String()
}

// IP runs commands of ip(8).
func (ns *Namespace) IP(commands ...string) {
	ns.net.tb.Helper()
	ns.pipe(strings.Join(commands, "\n")+"\n", "ip", "-batch", "-")
}

// Nft replaces a table of nftables rules for both families; no rules clear it.
func (ns *Namespace) Nft(table, rules string) {
	ns.net.tb.Helper()
	ns.nft("inet "+table, rules)
}

func (ns *Namespace) nft(table, rules string) {
	ns.net.tb.Helper()
	ns.pipe(fmt.Sprintf("table %[1]s\ndelete table %[1]s\ntable %[1]s {\n%[2]s\n}\n", table, rules), "nft", "-f", "-")
}

func inside[T any](ns *Namespace, open func() (T, error)) (result T, err error) {
	err = ns.Do(func() (err error) {
		result, err = open()
		return err
	})
	return result, err
}

// ListenUDP implements netio.Network.
func (ns *Namespace) ListenUDP(local netip.AddrPort, options netio.Options) (netio.PacketConn, error) {
	return inside(ns, func() (netio.PacketConn, error) { return netio.System().ListenUDP(local, options) })
}

// ListenTCP implements netio.Network.
func (ns *Namespace) ListenTCP(local netip.AddrPort) (net.Listener, error) {
	return inside(ns, func() (net.Listener, error) { return netio.System().ListenTCP(local) })
}

// DialTCP implements netio.Network, for numeric addresses alone: a name would
// be looked up and dialled on other threads, outside the namespace.
func (ns *Namespace) DialTCP(ctx context.Context, address string) (net.Conn, error) {
	if _, err := netip.ParseAddrPort(address); err != nil {
		return nil, fmt.Errorf("dialling %s in %s: %w", address, ns.Name, err)
	}
	return inside(ns, func() (net.Conn, error) { return netio.System().DialTCP(ctx, address) })
}

// Addrs implements netio.Network.
func (ns *Namespace) Addrs() ([]netip.Prefix, error) { return inside(ns, netio.System().Addrs) }
