package integration

import (
	"flag"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"charms/integration/internal/meter"
	"charms/integration/internal/netns"
	"charms/internal/netio"
	"charms/internal/testenv"
)

var armPrograms = flag.String("arm", "", "folder that .ci/build-arm has filled")

// The dish is fed by unicast, since qemu-user cannot join a multicast group.
func TestTheARMBuildsRelayALecture(t *testing.T) {
	if *armPrograms == "" {
		t.Skip("building for ARM takes minutes: run .ci/build-arm DIR, and give -arm DIR")
	}
	arm64, armv7 := testenv.Program(t, "qemu-aarch64"), testenv.Program(t, "qemu-arm")
	internet, source := netns.New(t), meter.Source{Rate: reachRate, Audio: true}
	machine, input := internet.Site("pi", netns.SiteConfig{}), netip.MustParseAddrPort("127.0.0.1:5004")
	built, own := func(name string) string { return filepath.Join(*armPrograms, name) }, func(name string) string { return filepath.Join(internet.Dir, name) }
	if err := os.WriteFile(own("lecture.sdp"), []byte(source.SDP(input)), 0o600); err != nil {
		t.Fatal(err)
	}
	conn, err := machine.ListenUDP(netip.AddrPortFrom(input.Addr(), 0), netio.Options{})
	if err != nil {
		t.Fatal(err)
	}
	var encoder sync.WaitGroup
	t.Cleanup(func() { encoder.Wait(); _ = conn.Close() })
	encoder.Go(func() {
		source.Run(t.Context(), func(channel meter.Channel, packet []byte) {
			_ = conn.WriteBatch([]netio.Datagram{{Data: packet, Addr: netip.AddrPortFrom(input.Addr(), input.Port()+uint16(channel))}})
		})
	})

	server := machine.Start(arm64, built("arm64/charms-server"), "serve", "--data", own("server"), "--no-last-resort")
	internet.Until(time.Minute, "server", func() bool { return strings.Contains(server.Output(), "the server is listening") })
	invite := strings.TrimSpace(machine.Run(arm64, built("arm64/charms-server"), "invite", "--data", own("server"), "--role", "relayer"))
	start := func(qemu, arch string, command ...string) *netns.Process {
		common := []string{"--join", invite, "--state", own(arch), "--name", arch, "--stream", netns.Stream, "--uplink", "50M", "--latency", "5s"}
		return machine.Start(qemu, append(append([]string{built(arch + "/charms-peer")}, command...), common...)...)
	}
	sink := meter.Listen(t, machine, netns.Out)
	dish := start(arm64, "arm64", "relayer", "--source", own("lecture.sdp"))
	room := start(armv7, "arm", "host", "--out", "rtp://"+netns.Out.String())
	reachRig{Internet: internet, t: t}.plays(sink)
	for _, program := range []*netns.Process{room, dish, server} {
		if status := program.Stop(os.Interrupt); status != 0 {
			t.Errorf("a program stopped with status %d", status)
		}
	}
}
