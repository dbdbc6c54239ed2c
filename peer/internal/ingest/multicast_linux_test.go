package ingest

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"charms/peer/internal/stream"
	"charms/protocol"
)

const group = "239.1.1.1:5004"

// wantOnly waits for half a second of a stream, all of which must bear one mark.
func (r *recorder) wantOnly(name protocol.StreamName, mark byte) {
	r.t.Helper()
	got := r.await(name, packets(50))
	if others := got.count(func(p stream.Heard) bool { return p.Data[12] != mark }); others > 0 || got.gaps() > 0 {
		r.t.Errorf("%s: %d packets of other streams, %d gaps", name, others, got.gaps())
	}
}

// awaitMark waits for a packet of a broadcast.
func (r *recorder) awaitMark(name protocol.StreamName, mark byte) {
	r.t.Helper()
	r.await(name, func(s recording) bool { return len(s.packets) > 0 && s.packets[len(s.packets)-1].Data[12] == mark })
}

func TestOnlyTheGroupIsHeard(t *testing.T) {
	inNamespace(t, func(s *sky, r *recorder) {
		s.link(1)
		// Another program has the port, and our group on another interface.
		for _, addr := range []string{group, "[ff15::1]:5004"} {
			sat1, _ := net.InterfaceByName("sat1")
			other, err := net.ListenMulticastUDP("udp", sat1, net.UDPAddrFromAddrPort(netip.MustParseAddrPort(addr)))
			if err != nil {
				t.Fatal(err)
			}
			defer func() { _ = other.Close() }()
		}
		s.broadcast("10.99.1.1", group, 'x', 1)
		s.broadcast("fd00:1::1", "[ff15::1]:5004", 'x', 1)
		s.broadcast("10.99.0.1", "10.99.0.2:5004", 'x', 0)
		groups := []string{group, "239.1.1.2:5004", "[ff15::1]:5004", "[ff15::2]:5004", "[ff02::114]:5004"}
		for i, addr := range groups {
			s.broadcast(map[bool]string{false: "10.99.0.1", true: "fd00::1"}[addr[0] == '['], addr, byte(i), 0)
			r.run(Config{Location: "rtp://@" + addr, Stream: protocol.StreamName(addr), Interface: "sat0"})
		}
		r.run(Config{Location: "rtp://@" + group, Stream: "again", Interface: "10.99.0.2"})
		for i, addr := range groups {
			r.wantOnly(protocol.StreamName(addr), byte(i))
		}
		r.wantOnly("again", 0)
	})
}

func TestSourceSpecificJoins(t *testing.T) {
	inNamespace(t, func(s *sky, r *recorder) {
		s.there("ip addr add 10.99.0.7/24 dev beam0; ip addr add fd00::7/64 dev beam0 nodad")
		s.broadcast("10.99.0.1", "232.1.1.1:5004", 'a', 0)
		s.broadcast("10.99.0.7", "232.1.1.1:5004", 'b', 0)
		s.broadcast("fd00::1", "[ff3e::1]:5004", 'a', 0)
		s.broadcast("fd00::7", "[ff3e::1]:5004", 'b', 0)
		r.run(Config{Location: "rtp://10.99.0.7@232.1.1.1", Stream: "v4", Interface: "sat0"})
		r.run(Config{Location: "rtp://[fd00::7]@[ff3e::1]", Stream: "v6", Interface: "sat0"})
		r.wantOnly("v4", 'b')
		r.wantOnly("v6", 'b')
		// The kernel, and so the router, knows the sender. The list for IPv6 does not show it every time.
		here(t, "grep -q 0x0a630007 /proc/net/mcfilter")
		r.run(Config{Location: "rtp://232.1.1.1?block=10.99.0.7", Stream: "blocked", Interface: "sat0"})
		r.wantOnly("blocked", 'a')
	})
}

func TestTheInterfaceIsFound(t *testing.T) {
	inNamespace(t, func(s *sky, r *recorder) {
		s.link(1)
		r.run(Config{Location: "rtp://@" + group, Stream: "lecture"})
		stop := s.broadcast("10.99.1.1", group, 'a', 1)
		r.awaitLog("receiving packets from 239.1.1.1:5004 on sat1")
		for deadline := time.Now().Add(patience); joinedOn(t, "sat0"); {
			if time.Now().After(deadline) {
				t.Fatal("the group is still joined where it does not arrive")
			}
			r.await("lecture", packets(len(r.await("lecture", offered).packets)+10))
		}
		stop()
		s.link(2)
		s.broadcast("10.99.2.1", group, 'b', 2)
		r.awaitMark("lecture", 'b')
		r.awaitLog("on sat2")
	})
}

func TestTwoInterfacesGiveOneStream(t *testing.T) {
	inNamespace(t, func(s *sky, r *recorder) {
		s.link(1)
		r.run(Config{Location: "udp://@" + group, Stream: "lecture"})
		r.awaitLog("waiting for packets")
		b, ts := s.beam("10.99.0.1", 0, 1), tsBytes(256)
		every(t, func(i int) { b.send(group, ts[i%256*188:][:188]) })
		if got := r.await("lecture", packets(8)).data(); !bytes.HasPrefix(ts, got[:56*188]) {
			t.Error("the packets are not those that were sent, once each")
		}
	})
}

func TestRejoining(t *testing.T) {
	inNamespace(t, func(s *sky, r *recorder) {
		r.run(Config{Location: "rtp://@" + group, Stream: "lecture", Interface: "sat0"})
		for i, disturb := range []func(){
			func() {},
			func() { here(t, "ip link set sat0 down; ip link set sat0 up") },
			func() { here(t, "ip link del sat0"); s.link(0) },
			func() { // under another index
				here(t, "ip link del sat0")
				s.link(1)
				here(t, "ip link set sat1 down; ip link set sat1 name sat0; ip link set sat0 up")
			},
		} {
			disturb()
			stop := s.broadcast(fmt.Sprintf("10.99.%d.1", i/3), group, byte(i), i/3)
			r.awaitMark("lecture", byte(i))
			stop()
		}
	})
}

func TestTheWrongInterfaceIsNamed(t *testing.T) {
	inNamespace(t, func(s *sky, r *recorder) {
		s.link(1)
		s.broadcast("10.99.0.1", group, 'a', 0)
		r.run(Config{Location: "rtp://@" + group, Interface: "sat1"})
		r.awaitLog("no packets from 239.1.1.1:5004 on sat1 in ")
		r.awaitLog(" s, but they do arrive on sat0: try --interface sat0")
		s.broadcast("10.99.1.1", group, 'a', 1)
		r.awaitLog("packets from 239.1.1.1:5004 on sat1 are coming now")
	})
}

// wantCause inspects a source that gets nothing. A loaded machine may send too little for one probe.
func wantCause(t *testing.T, source, iface, cause string) {
	t.Helper()
	for deadline := time.Now().Add(patience / 4); ; {
		_, err := Inspect(t.Context(), InspectConfig{Source: source, Interface: iface, Listen: 100 * time.Millisecond})
		if err != nil && strings.Contains(err.Error(), cause) {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("want %q, got %v", cause, err)
		}
	}
}

func TestCausesOfSilence(t *testing.T) {
	inNamespace(t, func(s *sky, _ *recorder) {
		wantCause(t, "udp://@"+group, "", "on any interface in 0.1 s: the broadcast may not have begun")
		s.broadcast("10.99.0.1", group, 'a', 0)
		wantCause(t, "udp://10.99.0.9@"+group, "sat0", "on sat0 from 10.99.0.1, which the source filter keeps out")
		wantCause(t, "udp://@239.1.1.1:1234", "sat0", "check that 1234 is the stream's port")
		s.there("ip link set beam0 down")
		wantCause(t, "udp://@"+group, "sat0", "sat0 has no link")
		here(t, "ip link set sat0 down")
		wantCause(t, "udp://@"+group, "sat0", "sat0 is down")
	})
}

func TestReversePathFilterAndFirewall(t *testing.T) {
	inNamespace(t, func(s *sky, r *recorder) {
		s.there("ip addr add 192.0.2.1/32 dev beam0")
		s.broadcast("192.0.2.1", group, 'a', 0)
		here(t, "echo 1 >/proc/sys/net/ipv4/conf/sat0/rp_filter")
		wantCause(t, "udp://@"+group, "sat0", "sysctl -w net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.sat0.rp_filter=0")
		here(t, `echo 0 >/proc/sys/net/ipv4/conf/sat0/rp_filter
			nft 'add table ip wall; add chain ip wall in { type filter hook input priority 0; policy drop; }'`)
		wantCause(t, "udp://@"+group, "sat0", "allow UDP ports 5004 and up in its firewall")
		here(t, "nft flush ruleset")
		r.run(Config{Location: "udp://@" + group, Stream: "lecture", Interface: "sat0"})
		r.wantOnly("lecture", 'a')
	}, "nft")
}

func TestLoopbackStaysOnLoopback(t *testing.T) {
	inNamespace(t, func(s *sky, r *recorder) {
		s.broadcast("10.99.0.1", group, 'x', 0)
		wantCause(t, "udp://@"+group, "lo", "may not have begun") // a probe of sat0 would have found it
		r.run(Config{Location: "udp://@" + group, Stream: "lecture", Interface: "lo"})
		here(t, "ip route add 239.0.0.0/8 dev lo src 127.0.0.1")
		conn, err := new(net.Dialer).DialContext(context.Background(), "udp", group)
		if err != nil {
			t.Fatal(err)
		}
		every(t, func(i int) { _, _ = conn.Write(rtpPacket(14, i, 'a')) })
		if r.wantOnly("lecture", 'a'); joinedOn(t, "sat0") || !joinedOn(t, "lo") {
			t.Error("the group is not joined on loopback alone")
		}
	})
}

func TestAStallLosesNothing(t *testing.T) {
	inNamespace(t, func(s *sky, r *recorder) {
		r.run(Config{Location: sdpFile(t, strings.Replace(twoTracks, "127.0.0.1", "239.1.1.1", 1)), Interface: "sat0"})
		r.awaitLog("waiting for packets")
		const burst = 20_000_000 * 3 / 10 / 8 / 1316 // 300 ms at 20 Mbit/s
		b := s.beam("10.99.0.1", 0)
		r.update(func() { // the reader waits for this lock
			for i := range burst {
				b.send(group, rtpPacket(96, i, make([]byte, 1316)...))
			}
		})
		if got := r.await("lecture", packets(burst)); got.gaps() > 0 {
			t.Errorf("%d gaps", got.gaps())
		}
	})
}

func TestAnnouncedStreams(t *testing.T) {
	inNamespace(t, func(s *sky, r *recorder) {
		session := func(title string, version, n int) string {
			return fmt.Sprintf("v=0\no=- %s %d IN IP4 10.99.0.1\ns=%[1]s\nc=IN IP4 239.1.1.%[3]d\nm=audio 5004 RTP/AVP 14\n", title, version, n)
		}
		b4, b6 := s.beam("10.99.0.1", 0), s.beam("fd00::1", 0)
		announce := func(b beam, to string, data []byte) func() { return every(t, func(int) { b.send(to, data) }) }
		r.run(Config{Location: "sap://", Outputs: []netip.AddrPort{netip.MustParseAddrPort("239.1.1.9:5004")}})
		r.run(Config{Location: "sap://224.2.127.254", Stream: "maths", Interface: "sat0"})
		s.broadcast("10.99.0.1", group, 'a', 0)
		s.broadcast("10.99.0.1", "239.1.1.3:5004", 'b', 0)

		announce(b6, "[ff05::2:7ffe]:9875", announcement(false, 2, session("Music", 1, 2)))
		announce(b4, "224.2.127.254:9875", announcement(false, 9, session("Ours", 1, 9)))
		r.await("Music-239.1.1.2-5004", offered)
		r.awaitLog("would feed itself")
		r.awaitLog("--stream picks another")

		stop := announce(b4, "224.2.127.254:9875", announcement(false, 1, session("Maths", 1, 1)))
		r.wantOnly("Maths-239.1.1.1-5004", 'a')
		r.wantOnly("maths", 'a')

		stop()
		stop = announce(b4, "224.2.127.254:9875", announcement(false, 3, session("Maths", 2, 3)))
		r.await("Maths-239.1.1.1-5004", withdrawn)
		r.awaitMark("maths", 'b')
		r.awaitMark("Maths-239.1.1.3-5004", 'b')

		stop()
		announce(b4, "224.2.127.254:9875", announcement(true, 3, session("Maths", 2, 3)))
		r.await("maths", withdrawn)
		r.await("Maths-239.1.1.3-5004", withdrawn)
		r.await("Music-239.1.1.2-5004", offered)
	})
}

func announcement(deletion bool, hash byte, text string) []byte {
	flags := byte(0x20)
	if deletion {
		flags |= 0x04
	}
	return append([]byte{flags, 0, 0, hash, 192, 0, 2, 1}, "application/sdp\x00"+text...)
}

func withdrawn(s recording) bool { return s.closed }
