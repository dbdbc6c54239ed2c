package integration

import (
	"bufio"
	"encoding/json"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"charms/integration/internal/netns"
	"charms/internal/netio"
	"charms/internal/simnet"
	"charms/peer"
	"charms/protocol"
)

// unitSetting returns a setting of one of the systemd units.
func unitSetting(t *testing.T, service, key string) string {
	t.Helper()
	unit, err := os.ReadFile("../.release/systemd/" + service + ".service")
	match := regexp.MustCompile(`(?m)^` + key + `=(\S.*?)\s*$`).FindSubmatch(unit)
	if err != nil || match == nil {
		t.Fatalf("%s has no %s (%v)", service, key, err)
	}
	return string(match[1])
}

// The test stands in for systemd: it hears the watchdog, and then aborts the program as systemd does one that hangs.
func TestACrashIsRestartedAndAUsageErrorIsNot(t *testing.T) {
	rig := newReachRig(t, netns.SiteConfig{})
	room := rig.site("room", netns.SiteConfig{NAT: simnet.PortRestricted})
	for service, command := range map[string][]string{
		"charms-host":   {netns.Program(t, "charms-peer"), "host", "--join", rig.Invite("host"), "--state", filepath.Join(rig.Dir, "room")},
		"charms-server": {netns.Program(t, "charms-server"), "serve", "--data", filepath.Join(rig.Dir, "second")},
	} {
		unitSetting(t, service, "WatchdogSec")
		notRestarted := strings.Fields(unitSetting(t, service, "RestartPreventExitStatus"))
		var systemd net.PacketConn
		if err := room.Do(func() (err error) { systemd, err = net.ListenPacket("unixgram", "@"+service); return err }); err != nil {
			t.Fatal(err)
		}
		defer systemd.Close()
		program := room.Start("env", append([]string{"-C", rig.Dir, "NOTIFY_SOCKET=@" + service, "WATCHDOG_USEC=4000000"}, command...)...)
		for range 3 {
			_ = systemd.SetDeadline(time.Now().Add(time.Minute))
			sign := make([]byte, 64)
			if n, _, err := systemd.ReadFrom(sign); string(sign[:n]) != "WATCHDOG=1" {
				t.Fatalf("%s told systemd %q, %v", service, sign[:n], err)
			}
		}
		if status := program.Stop(syscall.SIGABRT); status != -1 || !strings.Contains(program.Output(), "goroutine ") {
			t.Errorf("%s crashed with status %d, not by a signal and with a trace", service, status)
		}
		mistaken := room.Start(command[0], command[1], "--no-such-flag")
		if status := mistaken.Stop(syscall.Signal(0)); !slices.Contains(notRestarted, strconv.Itoa(status)) {
			t.Errorf("%s would be restarted after a usage error, of status %d", service, status)
		}
	}
}

// faultyOnce is a machine on which opening one port panics the first time.
type faultyOnce struct {
	netio.Network
	port  uint16
	fault chan struct{}
}

func (m faultyOnce) ListenUDP(local netip.AddrPort, options netio.Options) (netio.PacketConn, error) {
	if local.Port() == m.port && len(m.fault) > 0 {
		<-m.fault
		panic("a fault in a source")
	}
	return m.Network.ListenUDP(local, options)
}

func TestAPanicInOneSourceStopsNoOtherStream(t *testing.T) {
	inWorld(t, 1, thin, func(w *world) {
		w.broadcast()
		fault := make(chan struct{}, 1)
		fault <- struct{}{}
		dish := w.relayer("dish", behindNAT, func(c *peer.Config) {
			c.Sources = append(c.Sources, peer.Source{Location: "udp://127.0.0.1:7000", Stream: "other"})
			c.Network = faultyOnce{c.Network, 7000, fault}
		})
		room := w.host("room", behindNAT)
		w.plays(room, 5*time.Second)
		time.Sleep(5 * time.Second)
		w.whole(room, 60*time.Millisecond)
		if len(fault) > 0 || !dish.machine.Dish(7000, []byte{0}) {
			w.Errorf("the source has not panicked (%v), or was not started again", len(fault) > 0)
		}
	})
}

// faultyAnswers is a machine on which writing to a caller panics, if the text holds a word.
type faultyAnswers struct {
	netio.Network
	word string
}

type faultyListener struct {
	net.Listener
	word string
}

type faultyCaller struct {
	net.Conn
	word string
}

func (m faultyAnswers) ListenTCP(local netip.AddrPort) (net.Listener, error) {
	listener, err := m.Network.ListenTCP(local)
	return faultyListener{listener, m.word}, err
}

func (l faultyListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	return faultyCaller{conn, l.word}, err
}

func (c faultyCaller) Write(text []byte) (int, error) {
	if strings.Contains(string(text), c.word) {
		panic("a fault in a player")
	}
	return c.Conn.Write(text)
}

func TestAPanicInOnePlayerStopsNoOther(t *testing.T) {
	inWorld(t, 1, thin, func(w *world) {
		w.broadcast()
		w.relayer("dish", behindNAT)
		room := w.host("room", behindNAT, func(c *peer.Config) { c.RTSP, c.Network = peer.Listen{}, faultyAnswers{c.Network, "CSeq: 13"} })
		w.plays(room, 5*time.Second)
		for _, sequence := range []string{"13", "14"} {
			player, err := room.machine.DialTCP(w.ctx, "127.0.0.1:8554")
			w.must(err)
			_, err = player.Write([]byte("DESCRIBE rtsp://127.0.0.1:8554/lecture RTSP/1.0\r\nCSeq: " + sequence + "\r\n\r\n"))
			w.must(err)
			w.must(player.SetDeadline(time.Now().Add(5 * time.Second)))
			answer, err := bufio.NewReader(player).ReadString('\n')
			if sequence == "13" && !errors.Is(err, io.EOF) || sequence == "14" && !strings.Contains(answer, "200 OK") {
				w.Errorf("player %s got %q, %v", sequence, answer, err)
			}
			w.must(player.Close())
		}
		time.Sleep(time.Second)
		w.whole(room, 60*time.Millisecond)
	})
}

func TestNetcheckAsksARunningPeer(t *testing.T) {
	inWorld(t, 1, thin, func(w *world) {
		main, backup, room := twoDishes(w)
		room.sink.Reset()
		ask := func() string {
			report, err := peer.Netcheck(w.ctx, peer.Config{StateDir: room.config.StateDir, Network: room.machine})
			w.must(err)
			text, err := json.Marshal(report)
			w.must(err)
			return string(text) + report.String()
		}
		said := ask()
		for _, want := range []string{
			`"mains":[{"relayer":"` + main.name + `","sixteenths":16}]`, `backup "` + backup.name, `"uplink_bps":100000000`, "address-and-port-dependent",
		} {
			if !strings.Contains(said, want) {
				w.Errorf("no %s in %s", want, said)
			}
		}
		w.crashServer()
		time.Sleep(30 * time.Second)
		if said := ask(); !strings.Contains(said, "cannot reach the server") || !strings.Contains(said, `all from "`+main.name) {
			w.Errorf("without the server: %s", said)
		}
		w.whole(room, 60*time.Millisecond)
	})
}

func TestTheServerFollowsItsAddress(t *testing.T) {
	t.Parallel()
	internet := netns.New(t)
	site, room := internet.Site("server", netns.SiteConfig{}), internet.Site("room", netns.SiteConfig{NAT: simnet.PortRestricted})
	program, data := netns.Program(t, "charms-server"), filepath.Join(internet.Dir, "server")
	server := site.Start(program, "serve", "--data", data)
	listening := func(times int) {
		internet.Until(time.Minute, "server", func() bool { return strings.Count(server.Output(), "the server is listening") == times })
	}
	listening(1)
	next := site.Addr.Next()
	site.IP("addr del "+site.Addr.String()+"/24 dev eth0", "addr add "+next.String()+"/24 dev eth0", "route replace default via "+site.Addr.Prev().String())
	listening(2)

	invite := strings.TrimSpace(site.Run(program, "invite", "--data", data, "--role", "host"))
	if parsed, err := protocol.ParseInvite(invite); err != nil || !slices.Equal(parsed.Servers, []string{next.String() + ":7443"}) {
		t.Fatalf("the invite names %v (%v)", parsed.Servers, err)
	}
	report := room.Run(netns.Program(t, "charms-peer"), "netcheck", "--json", "--max-probe-rate", "1M", "--join", invite, "--state", filepath.Join(internet.Dir, "room"))
	if !strings.Contains(report, `"udp": true`) {
		t.Errorf("STUN has not followed: %s", report)
	}
	internet.Until(time.Minute, "last resort", func() bool {
		return regexp.MustCompile(`last-resort.*online`).MatchString(site.Run(program, "node", "list", "--data", data))
	})
}

func TestASluggishHostPlaysFromTheDish(t *testing.T) {
	inWorld(t, 1, thin, func(w *world) {
		w.broadcast()
		dish := w.relayer("dish", behindNAT)
		room := w.host("room", simnet.SiteConfig{NAT: simnet.LinuxRouter, Link: simnet.Link{Delay: 2 * time.Second}}, func(c *peer.Config) { c.Uplink = 0 })
		w.plays(room, time.Minute)
		time.Sleep(90 * time.Second)
		w.whole(room, time.Second)
		if fed := w.feeder(room, protocol.Main); fed != dish {
			w.Errorf("fed by %s", fed.name)
		}
		if measured := w.ask("SELECT name FROM v_nodes WHERE name = 'room' AND uplink_bps > 1e6"); len(measured) == 0 {
			w.Error("its uplink was not measured")
		}
	})
}
