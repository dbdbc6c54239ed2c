package integration

// The media benchmarks run once each, for a fixed time, beside their rivals:
//
//	go test ./integration -run '^$' -bench 'Loss|LongPath|Failover|FanOut|Crowd|Throughput|PlayingHost' -benchtime 1x -timeout 1h

import (
	"cmp"
	"flag"
	"fmt"
	"os"
	"syscall"
	"testing"
	"time"

	"charms/integration/internal/meter"
	"charms/integration/internal/netns"
	"charms/internal/simnet"
	"charms/internal/testenv"
)

var benchWindow = flag.Duration("window", 20*time.Second, "how long each media benchmark measures")

// benchSettle lets backups, probes and opening bursts finish before measuring.
func benchSettle() { time.Sleep(min(5*time.Second, *benchWindow)) }

func awaitStream(b *testing.B, sink *meter.Sink) {
	b.Helper()
	if !sink.Wait(b.Context(), 2*time.Minute) {
		b.Fatal("no packet came")
	}
}

func reportMilliseconds(b *testing.B, d time.Duration, name string) {
	b.ReportMetric(float64(d)/float64(time.Millisecond), name+"-ms")
}

// A carrier takes the broadcast from a dish to netns.Out in a room.
type carrier func(b *testing.B, n *netns.Internet, source meter.Source, dish, room *netns.Site)

func carryByCharms(hostFlags ...string) carrier {
	return func(_ *testing.B, n *netns.Internet, source meter.Source, dish, room *netns.Site) {
		overlay := n.Overlay(netns.SiteConfig{}, source.SDP(netns.Group))
		overlay.Relayer(dish.Machine)
		overlay.Host(room.Machine, room.Name, netns.Out, hostFlags...)
	}
}

const rivalSecret = "benchmark-passphrase"

func carryBySRT(latency time.Duration) carrier {
	return func(b *testing.B, _ *netns.Internet, _ meter.Source, dish, room *netns.Site) {
		srt := testenv.Program(b, "srt-live-transmit")
		options := fmt.Sprintf(":9000?latency=%d&passphrase=%s&payloadsize=1456", latency.Milliseconds(), rivalSecret)
		dish.Start(srt, "-q", "-chunk:1456", fmt.Sprintf("udp://%s?adapter=%s", netns.Group, dish.DishAddr), "srt://"+options)
		room.Start(srt, "-q", "-chunk:1456", "srt://"+dish.Public.String()+options, "udp://"+netns.Out.String())
	}
}

func carryByRIST(b *testing.B, _ *netns.Internet, _ meter.Source, dish, room *netns.Site) {
	address := dish.Public.String() + ":9000?buffer=1000&aes-type=128&secret=" + rivalSecret
	dish.Start(testenv.Program(b, "ristsender"), "-v", "-1", "-i", "udp://@"+netns.Group.String()+"?miface=sat0", "-o", "rist://@"+address)
	room.Start(testenv.Program(b, "ristreceiver"), "-v", "-1", "-i", "rist://"+address, "-o", "udp://"+netns.Out.String())
}

// BenchmarkLoss carries 2 Mbit/s over a round trip of 40 ms that loses packets
// both ways, unless the name says otherwise. All three carriers encrypt.
func BenchmarkLoss(b *testing.B) {
	for _, link := range []struct {
		name  string
		loss  float64
		burst int
		delay time.Duration
		rate  int
	}{
		{name: "clean"}, {name: "5%", loss: 0.05}, {name: "5%-in-bursts-of-8", loss: 0.05, burst: 8}, {name: "20%", loss: 0.2},
		{name: "5%-at-200ms", loss: 0.05, delay: 100 * time.Millisecond}, {name: "5%-of-300k", loss: 0.05, rate: 300e3}, {name: "5%-of-15M", loss: 0.05, rate: 15e6},
	} {
		for _, c := range []struct {
			name  string
			carry carrier
		}{{"charms", carryByCharms()}, {"srt-120ms", carryBySRT(120 * time.Millisecond)}, {"srt-1s", carryBySRT(time.Second)}, {"rist-1s", carryByRIST}} {
			b.Run(link.name+"/"+c.name, func(b *testing.B) {
				wire := netns.Wire{Delay: cmp.Or(link.delay, 20*time.Millisecond), Loss: link.loss, Burst: link.burst}
				benchLoss(b, wire, meter.Source{Rate: cmp.Or(link.rate, 2e6)}, c.carry)
			})
		}
	}
}

func benchLoss(b *testing.B, wire netns.Wire, source meter.Source, carry carrier) {
	n := netns.New(b)
	dish := n.Site("dish", netns.SiteConfig{Dish: true})
	// The loss starts once the stream flows, so that no handshake is measured.
	room := n.Site("room", netns.SiteConfig{NAT: simnet.PortRestricted, Wire: netns.Wire{Delay: wire.Delay}})
	sink := meter.Listen(b, room, netns.Out)
	n.Broadcast(source)
	carry(b, n, source, dish, room)
	awaitStream(b, sink)
	room.SetWire(wire)
	benchSettle()

	sink.Reset()
	before, began := dish.Counters().Sent, time.Now()
	time.Sleep(*benchWindow)
	sent, took, r := dish.Counters().Sent-before, time.Since(began), sink.Result()
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(r.Received), "received")
	b.ReportMetric(float64(r.Lost), "lost")
	reportMilliseconds(b, r.P50, "p50")
	reportMilliseconds(b, r.P99, "p99")
	reportMilliseconds(b, r.Pause, "pause")
	b.ReportMetric(float64(sent)*8/took.Seconds()/float64(source.Rate), "sent/stream")
}

// BenchmarkFailover measures the pause at a host, 20 ms from its relayers, when
// the main one goes. With no fault the pause is the 40 ms between frames.
func BenchmarkFailover(b *testing.B) {
	for _, fault := range []struct {
		name   string
		strike func(*netns.Site, *netns.Process)
	}{
		{"none", func(*netns.Site, *netns.Process) {}},
		{"unplug", func(s *netns.Site, _ *netns.Process) { s.Unplug(true) }},
		{"kill", func(_ *netns.Site, p *netns.Process) { p.Stop(os.Kill) }},
		{"quit", func(_ *netns.Site, p *netns.Process) { p.Stop(syscall.SIGTERM) }},
		{"fade", func(s *netns.Site, _ *netns.Process) { s.Fade(100) }},
	} {
		b.Run(fault.name, func(b *testing.B) {
			n, source := netns.New(b), meter.Source{Audio: true}
			overlay, dishes := n.Overlay(netns.SiteConfig{}, source.SDP(netns.Group)), map[string]*netns.Site{}
			n.Broadcast(source)
			for _, name := range []string{"north", "south"} {
				dishes[name] = n.Site(name, netns.SiteConfig{NAT: simnet.PortRestricted, Dish: true})
				overlay.Relayer(dishes[name].Machine)
			}
			room := n.Site("room", netns.SiteConfig{NAT: simnet.PortRestricted, Wire: netns.Wire{Delay: 20 * time.Millisecond}})
			sink := overlay.Viewer(room.Machine)
			overlay.Parent(room.Name, "backup")
			benchSettle()

			sink.Reset()
			main := overlay.Parent(room.Name, "main")
			fault.strike(dishes[main], overlay.Peers[main])
			benchSettle()
			r := sink.Result()
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(r.Lost), "lost")
			reportMilliseconds(b, r.Pause, "pause")
			if !r.Whole() {
				b.Error(r)
			}
		})
	}
}

// BenchmarkPlayingHost measures a host that plays one stream with sound, and has a backup.
func BenchmarkPlayingHost(b *testing.B) {
	for _, c := range []struct {
		name   string
		source meter.Source
	}{{"500k", meter.Source{Rate: 500e3, Audio: true}}, {"4M", meter.Source{Rate: 4e6, Audio: true}}} {
		b.Run(c.name, func(b *testing.B) {
			n := netns.New(b)
			overlay := n.Overlay(netns.SiteConfig{}, c.source.SDP(netns.Group))
			n.Broadcast(c.source)
			for _, name := range []string{"north", "south"} {
				overlay.Relayer(n.Site(name, netns.SiteConfig{Dish: true}).Machine)
			}
			room := n.Site("room", netns.SiteConfig{NAT: simnet.PortRestricted})
			sink, host := overlay.Viewer(room.Machine), overlay.Peers[room.Name]
			benchSettle()

			u := measureUse(host, sink)
			b.ReportMetric(0, "ns/op")
			u.report(b)
		})
	}
}

// BenchmarkLongPath carries 2 Mbit/s with 5% loss over a round trip of 600 ms,
// as by satellite. Each carrier is also given four round trips to repair in.
func BenchmarkLongPath(b *testing.B) {
	for _, latency := range []time.Duration{time.Second, 2400 * time.Millisecond} {
		wire, source := netns.Wire{Delay: 300 * time.Millisecond, Loss: 0.05}, meter.Source{Rate: 2e6}
		b.Run("charms-"+latency.String(), func(b *testing.B) { benchLoss(b, wire, source, carryByCharms("--latency", latency.String())) })
		b.Run("srt-"+latency.String(), func(b *testing.B) { benchLoss(b, wire, source, carryBySRT(latency)) })
	}
}
