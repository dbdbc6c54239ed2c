package integration

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"charms/integration/internal/meter"
	"charms/integration/internal/netns"
	"charms/internal/simnet"
	"charms/protocol"
)

// These tests run the two programs behind the kernel's own NATs, and check by
// which way a lecture reaches a classroom.

const (
	reachRate = 300_000
	// reachPackets is a second and a half of the stream.
	reachPackets = 120
)

// reachRig is a server, and a stream on air.
type reachRig struct {
	*netns.Internet
	*netns.Overlay
	t *testing.T
}

func newReachRig(t *testing.T, server netns.SiteConfig) reachRig {
	t.Parallel()
	internet, source := netns.New(t), meter.Source{Rate: reachRate, Audio: true}
	rig := reachRig{Internet: internet, Overlay: internet.Overlay(server, source.SDP(netns.Group)), t: t}
	internet.Broadcast(source)
	return rig
}

func (rig reachRig) site(name string, config netns.SiteConfig) *netns.Site {
	config.Wire.Delay = 5 * time.Millisecond
	return rig.Internet.Site(name, config)
}

// dish adds a site with a relayer on its first machine.
func (rig reachRig) dish(config netns.SiteConfig) *netns.Site {
	config.Dish = true
	site := rig.site("dish", config)
	for _, m := range site.Machines[1:] {
		m.IP("link del sat0")
	}
	rig.Relayer(site.Machine, "--uplink", "50M")
	return site
}

// awaitPath waits until a host's main takes a path, and returns its relayer.
func (rig reachRig) awaitPath(host string, path protocol.Path, lastResort bool) string {
	rig.t.Helper()
	var relayers []string
	rig.Until(time.Minute, fmt.Sprintf("%s path to %s", path, host), func() bool {
		relayers = rig.Query(`SELECT relayer FROM v_sessions
			WHERE host = ? AND role = 'main' AND state = 'active' AND path = ? AND last_resort = ?`, host, string(path), lastResort)
		return len(relayers) > 0
	})
	return relayers[0]
}

// plays waits for more of the stream, and checks that all of it so far was whole.
func (rig reachRig) plays(sink *meter.Sink) {
	rig.t.Helper()
	before := sink.Result().Received
	rig.Until(time.Minute, "more packets", func() bool { return sink.Result().Received >= before+reachPackets })
	if result := sink.Result(); !result.Whole() {
		rig.t.Errorf("the stream is not whole: %v", result)
	}
}

// playsBy is plays, and checks that a counter of bytes has seen the stream go by.
func (rig reachRig) playsBy(sink *meter.Sink, bytes func() int64) {
	rig.t.Helper()
	rig.plays(sink)
	if got := bytes(); got < reachRate/8 {
		rig.t.Errorf("only %d bytes came the expected way", got)
	}
}

func TestReachThroughKernelNATs(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		dish, room netns.SiteConfig
		path       protocol.Path
	}{
		{netns.SiteConfig{NAT: simnet.LinuxRouter}, netns.SiteConfig{NAT: simnet.LinuxRouter, Outer: simnet.LinuxRouter}, protocol.PathPublic},
		{netns.SiteConfig{NAT: simnet.Symmetric}, netns.SiteConfig{NAT: simnet.LinuxRouter}, protocol.PathSearched},
	} {
		t.Run(fmt.Sprintf("%v to %v in %v", c.dish.NAT, c.room.NAT, c.room.Outer), func(t *testing.T) {
			rig := newReachRig(t, netns.SiteConfig{})
			dish, room := rig.dish(c.dish), rig.site("room", c.room)
			sink := rig.Viewer(room.Machine, "--no-relay")
			rig.awaitPath("room", c.path, false)
			rig.playsBy(sink, room.Watch(dish))
		})
	}
}

func TestReachAfterAChangeOfAddress(t *testing.T) {
	rig := newReachRig(t, netns.SiteConfig{})
	dish := rig.dish(netns.SiteConfig{NAT: simnet.LinuxRouter})
	room := rig.site("room", netns.SiteConfig{NAT: simnet.LinuxRouter})
	sink := rig.Viewer(room.Machine, "--no-relay")
	rig.plays(sink)

	room.Renumber()
	fromDish, before := room.Watch(dish), sink.Result().Received
	rig.Until(time.Minute, "stream at the new address", func() bool { return sink.Result().Received >= before+reachPackets })
	t.Log(sink.Result())
	if bytes := fromDish(); bytes < reachRate/8 {
		t.Errorf("only %d bytes came straight from the relayer", bytes)
	}
}

func TestReachByTheLastResort(t *testing.T) {
	rig := newReachRig(t, netns.SiteConfig{})
	rig.dish(netns.SiteConfig{NAT: simnet.Symmetric})
	room := rig.site("room", netns.SiteConfig{NAT: simnet.Symmetric})
	sink := rig.Viewer(room.Machine, "--no-relay")
	rig.awaitPath("room", protocol.PathPublic, true)
	rig.playsBy(sink, room.Watch(rig.Overlay.Site))
}

func TestReachThroughAProxy(t *testing.T) {
	rig := newReachRig(t, netns.SiteConfig{})
	rig.dish(netns.SiteConfig{NAT: simnet.PortRestricted})
	room := rig.site("room", netns.SiteConfig{NAT: simnet.UDPBlocked})
	room.Unplug(true) // the router forwards nothing, but runs the proxy
	proxy := serveConnectProxy(t, room.Router, netip.MustParseAddrPort("192.168.1.1:3128"))

	sink := meter.Listen(t, room.Machine, netns.Out)
	room.Start("env", "NO_PROXY=", "no_proxy=", "HTTPS_PROXY="+proxy, netns.Program(t, "charms-peer"), "host",
		"--join", rig.Invite("host"), "--state", filepath.Join(rig.Dir, "room"), "--name", "room",
		"--stream", netns.Stream, "--out", "rtp://"+netns.Out.String())
	rig.awaitPath("room", protocol.PathTunnel, true)
	rig.plays(sink)
}

// serveConnectProxy runs an HTTP proxy that knows only CONNECT, and returns its URL.
func serveConnectProxy(t *testing.T, ns *netns.Namespace, addr netip.AddrPort) string {
	listener, err := ns.ListenTCP(addr)
	if err != nil {
		t.Fatal(err)
	}
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodConnect {
			http.Error(w, "CONNECT only", http.StatusMethodNotAllowed)
			return
		}
		far, err := ns.DialTCP(r.Context(), r.Host)
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadGateway)
			return
		}
		defer far.Close()
		near, buffered, err := http.NewResponseController(w).Hijack()
		if err != nil {
			return
		}
		defer near.Close()
		fmt.Fprint(near, "HTTP/1.1 200 Connected\r\n\r\n")
		go func() {
			_, _ = io.Copy(far, buffered)
			far.Close()
		}()
		_, _ = io.Copy(near, far)
	})}
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() { server.Close() })
	return "http://" + addr.String()
}

func TestReachSharedLANTakesOneCopy(t *testing.T) {
	rig := newReachRig(t, netns.SiteConfig{})
	rig.dish(netns.SiteConfig{NAT: simnet.PortRestricted})
	school := rig.site("room", netns.SiteConfig{NAT: simnet.PortRestricted, Machines: 3})
	var sink *meter.Sink
	for _, m := range school.Machines {
		sink = rig.Viewer(m, "--uplink", "50M")
	}
	rig.Until(time.Minute, "two local mains", func() bool {
		return len(rig.Query("SELECT host FROM v_sessions WHERE role = 'main' AND state = 'active' AND path = 'local'")) == 2
	})

	// Path probes cross the link too, so one quiet spell is what counts.
	rig.Until(time.Minute, "spell with one copy on the link", func() bool {
		began, before := time.Now(), school.Counters().Received
		rig.plays(sink)
		return float64(school.Counters().Received-before)*8/time.Since(began).Seconds() < 2*reachRate
	})
}

// The school's router does not hairpin, and a classroom has a NAT of its own behind it.
func TestReachFromAnInnerNAT(t *testing.T) {
	rig := newReachRig(t, netns.SiteConfig{})
	school := rig.dish(netns.SiteConfig{NAT: simnet.PortRestricted, Machines: 3})
	router, room := school.Machines[1], school.Machines[2]
	router.IP("addr add 10.7.0.1/24 dev eth0")
	router.Nft("inner", "chain c { type nat hook postrouting priority 100; ip saddr 10.7.0.0/24 snat ip to "+router.Addr.String()+"; }")
	if err := router.Do(func() error { return os.WriteFile("/proc/sys/net/ipv4/ip_forward", []byte("1"), 0) }); err != nil {
		t.Fatal(err)
	}
	room.IP("addr flush dev eth0", "addr add 10.7.0.2/24 dev eth0", "route replace default via 10.7.0.1")

	sink := rig.Viewer(room, "--no-relay")
	rig.awaitPath(room.Name, protocol.PathLocal, false)
	rig.plays(sink)
}

func TestReachPrefersIPv6(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		nat      simnet.NAT
		onlyIPv6 bool
	}{{simnet.PortRestricted, false}, {simnet.Symmetric, true}} {
		t.Run(fmt.Sprint(c.nat, ", IPv6 only: ", c.onlyIPv6), func(t *testing.T) {
			rig := newReachRig(t, netns.SiteConfig{IPv6: true})
			dish := rig.dish(netns.SiteConfig{NAT: c.nat, IPv6: true})
			room := rig.site("room", netns.SiteConfig{NAT: c.nat, IPv6: true})
			if c.onlyIPv6 {
				room.IP("addr del " + room.Addr.String() + "/24 dev eth0")
			}
			sink := rig.Viewer(room.Machine, "--no-relay")
			rig.awaitPath("room", protocol.PathPublic, false)
			byIPv4 := room.Watch(dish)
			rig.plays(sink)
			if bytes := byIPv4(); bytes > reachRate/8/10 {
				t.Errorf("%d bytes came by IPv4", bytes)
			}
		})
	}
}

func TestNetcheckBehindKernelNATs(t *testing.T) {
	t.Parallel()
	const ei, apd = protocol.EndpointIndependent, protocol.AddressAndPortDependent
	for kind, want := range map[simnet.NAT][]protocol.Behaviour{
		simnet.LinuxRouter: {ei, apd},
		simnet.UDPBlocked:  {protocol.Unknown, protocol.Unknown},
	} {
		t.Run(kind.String(), func(t *testing.T) {
			rig := newReachRig(t, netns.SiteConfig{})
			output := rig.Netcheck(rig.site("room", netns.SiteConfig{NAT: kind, Uplink: 2_000_000}).Machine)
			var got struct {
				Mapping, Filtering protocol.Behaviour
				NAT, UDP           bool
			}
			passes := kind != simnet.UDPBlocked
			if err := json.Unmarshal([]byte(output), &got); err != nil ||
				!slices.Equal([]protocol.Behaviour{got.Mapping, got.Filtering}, want) || got.NAT != passes || got.UDP != passes {
				t.Errorf("want %v (%v), got %s", want, err, output)
			}
		})
	}
}
