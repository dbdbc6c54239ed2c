package server_test

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"charms/internal/control"
	"charms/internal/netio"
	"charms/internal/simnet"
	"charms/protocol"
	"charms/server/internal/guard"
)

func TestABadHelloIsRefusedWithTheReason(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		invite := r.invite(protocol.RoleHost)
		room := join(t, r.site(), invite, "room")
		for _, c := range []struct {
			first protocol.Body
			want  protocol.ErrorCode
		}{
			{&protocol.Hello{}, protocol.CodeBadSecret},
			{&protocol.Hello{Secret: "wrong"}, protocol.CodeBadSecret},
			{&protocol.Hello{Cookie: "wrong"}, protocol.CodeBadCookie},
			{&protocol.Hello{Secret: invite.Secret, Role: protocol.RoleRelayer}, protocol.CodeForbidden},
			{&protocol.Hello{Cookie: room.hello.Cookie, Role: protocol.RoleLastResort}, protocol.CodeForbidden},
			{&protocol.Request{Stream: lecture}, protocol.CodeMalformed},
		} {
			stranger := dial(t, room.options)
			stranger.Send(c.first)
			stranger.expectRefusal(c.want)
			if _, err := stranger.Receive(t.Context()); err == nil {
				t.Errorf("the connection stays open after %+v", c.first)
			}
		}
		room.Send(&publishing.Offers[0])
		room.expectRefusal(protocol.CodeForbidden)
	})
}

func TestGuessingIsSlowedAndKnownNodesStillConnect(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		invite := r.invite(protocol.RoleHost)
		room := join(t, r.internet.Machine(simnet.SiteConfig{}), invite, "room")
		for i := range guard.FreeGuesses + 1 {
			guesser := dial(t, room.options)
			guesser.Send(&protocol.Hello{Secret: "wrong"})
			if throttled := await[*protocol.Error](guesser).Code == protocol.CodeBusy; throttled != (i == guard.FreeGuesses) {
				t.Fatalf("guess %d: throttled %v", i+1, throttled)
			}
		}
		room.again()
		join(t, r.site(), invite, "elsewhere")
		time.Sleep(guard.GuessEvery)
		join(t, room.options.Network, invite, "later")
	})
}

func TestIdleAndSlowClientsAreDropped(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		site, began := r.site(), time.Now()
		mute := dial(t, optionsOf(site, r.invite(protocol.RoleHost)))
		idle, slow := must(site.DialTCP(t.Context(), r.Servers[0])), must(r.machine.DialTCP(t.Context(), r.Portal.String()))
		go func() {
			_, err := io.WriteString(slow, "GET / HTTP/1.1\r\n")
			for ; err == nil && t.Context().Err() == nil; _, err = io.WriteString(slow, "X: y\r\n") {
				time.Sleep(time.Second)
			}
		}()
		r.join(protocol.RoleHost, "room")
		for _, conn := range []net.Conn{idle, slow} {
			_, _ = io.Copy(io.Discard, conn)
			_ = conn.Close()
		}
		if took := time.Since(began); took > 10*time.Second {
			t.Errorf("the last was dropped after %v", took)
		}
		<-mute.Done() // a peer has longer, since its round trip may be 4 s
		if took := time.Since(began); took > 16*time.Second {
			t.Errorf("the peer with no Hello was dropped after %v", took)
		}
	})
}

func TestOneAddressCannotTakeEveryConnection(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		const opened = 1000
		var dropped atomic.Int64
		site := r.internet.Machine(simnet.SiteConfig{})
		for range opened {
			conn := must(site.DialTCP(t.Context(), r.Servers[0]))
			defer conn.Close()
			go func() {
				_, _ = io.Copy(io.Discard, conn)
				dropped.Add(1)
			}()
		}
		r.join(protocol.RoleHost, "room")
		if kept := opened - dropped.Load(); kept < 500 || kept == opened {
			t.Errorf("%d connections were kept: want a school's, and not all", kept)
		}
	})
}

func TestFloodsAndOversizeInputEndOnlyTheirOwnConnection(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		room, flooder := r.join(protocol.RoleHost, "room"), r.join(protocol.RoleHost, "flooder")
		for range 2000 {
			flooder.Send(&protocol.Report{})
		}
		flooder.expectRefusal(protocol.CodeBusy)

		stranger := dial(t, room.options)
		stranger.Send(&protocol.Hello{Name: strings.Repeat("x", 100_000)})
		if body, err := stranger.Receive(t.Context()); err == nil {
			t.Errorf("an oversize Hello was answered with %+v", body)
		}
		room.Send(&protocol.Browse{})
		await[*protocol.Catalog](room)
	})
}

func TestTunnelFramesPassOnlyBetweenTheEndsOfASession(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		last := join(t, r.machine, must(protocol.ParseInvite(r.LastResort)), "last-resort").describe(true, protocol.Resume{})
		dish := r.join(protocol.RoleRelayer, "dish").describe(true, publishing)
		room := r.join(protocol.RoleHost, "room").describe(false, asking)
		session := await[*protocol.Session](room)
		if !session.Tunnel || session.Peer != last.welcome.Node {
			t.Fatalf("the host was sent %+v", session)
		}
		if _, err := control.DialTunnel(t.Context(), room.options, "wrong"); !errors.Is(err, control.ErrRefused) {
			t.Errorf("a tunnel with a wrong cookie: %v", err)
		}
		tunnels := map[*client]*control.Tunnel{}
		for _, c := range []*client{last, dish, room} {
			tunnels[c] = must(control.DialTunnel(t.Context(), c.options, c.hello.Cookie))
			defer tunnels[c].Close()
		}
		expect := func(c *client, want string) {
			t.Helper()
			ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
			defer cancel()
			if _, got, _ := tunnels[c].Receive(ctx); string(got) != want {
				t.Errorf("%s got %q, want %q", c.welcome.Name, got, want)
			}
		}
		tunnels[dish].Send(session.ID, []byte("intruder"))
		tunnels[room].Send(session.ID+1, []byte("astray"))
		expect(room, "")
		expect(last, "")
		tunnels[last].Send(session.ID, []byte("down"))
		tunnels[room].Send(session.ID, []byte("up"))
		expect(room, "down")
		expect(last, "up")

		room.Send(&protocol.Release{Stream: lecture})
		await[*protocol.Close](last)
		tunnels[last].Send(session.ID, []byte("late"))
		expect(room, "")
	})
}

func TestTheUDPPortsGiveAStrangerOnlyASTUNReply(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		stranger, stun := r.site(), r.join(protocol.RoleHost, "room").welcome.STUN
		if _, err := probe(t, stranger, &protocol.MeasureGrant{Addrs: stun, Ticket: []byte("not granted")}); err == nil {
			t.Error("a probe without a ticket was answered")
		}
		socket := must(stranger.ListenUDP(netip.AddrPort{}, netio.Options{}))
		defer socket.Close()
		binding := append([]byte{0, 1, 0, 0, 0x21, 0x12, 0xa4, 0x42}, "transaction!"...)
		for _, port := range []uint16{stun[0].Port(), stun[0].Port() + 1} {
			to := netip.AddrPortFrom(stun[0].Addr(), port)
			for first := range 256 {
				_ = socket.WriteBatch([]netio.Datagram{{Data: []byte(strings.Repeat(string([]byte{byte(first)}), first*4)), Addr: to}})
				time.Sleep(time.Millisecond)
			}
			time.Sleep(time.Second)
			if got := stranger.Site().Counters().Received; got != 0 && port == stun[0].Port() {
				t.Errorf("the stranger was sent %d bytes", got)
			}
			_ = socket.WriteBatch([]netio.Datagram{{Data: binding, Addr: to}})
			if replies := must(socket.ReadBatch()); len(replies) != 1 || replies[0].Addr != to || len(replies[0].Data) > 120 {
				t.Errorf("port %d answered %v", port, replies)
			}
		}
	})
}
