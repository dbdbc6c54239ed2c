package integration

import (
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"charms/integration/internal/meter"
	"charms/integration/internal/netns"
	"charms/internal/testenv"
	"charms/peer"
	"charms/protocol"
)

// resourceUse is what a process took over the window, and what its sinks got.
type resourceUse struct {
	cpu, took      time.Duration
	memory         int64
	received, lost int
	p99            time.Duration // the worst sink's
}

func measureUse(p *netns.Process, sinks ...*meter.Sink) (u resourceUse) {
	for _, sink := range sinks {
		sink.Reset()
	}
	before, began := p.CPU(), time.Now()
	time.Sleep(*benchWindow)
	u.cpu, u.took, u.memory = p.CPU()-before, time.Since(began), p.PeakMemory()
	for _, sink := range sinks {
		r := sink.Result()
		u.received, u.lost, u.p99 = u.received+r.Received, u.lost+r.Lost, max(u.p99, r.P99)
	}
	return u
}

func (u resourceUse) microsecondsPerPacket() float64 {
	return float64(u.cpu.Microseconds()) / float64(max(u.received, 1))
}

func (u resourceUse) report(b *testing.B) {
	b.ReportMetric(100*u.cpu.Seconds()/u.took.Seconds(), "%core")
	b.ReportMetric(float64(u.memory)/1e6, "peak-MB")
	b.ReportMetric(float64(u.lost), "lost")
}

// checkDelivery fails a run whose figures would flatter it, since some hosts got little.
func (u resourceUse) checkDelivery(b *testing.B, source meter.Source, hosts int) {
	b.Helper()
	if copies := float64(u.received) / u.took.Seconds() / source.PacketRate(); copies < 0.97*float64(hosts) {
		b.Errorf("%.1f copies were delivered, of %d, so the machine may be too busy; %v of CPU, %d packets lost, p99 %v",
			copies, hosts, u.cpu, u.lost, u.p99)
	}
}

// BenchmarkFanOut compares the CPU for each packet delivered to 50 hosts at
// 4 Mbit/s with that of GStreamer, which neither encrypts nor repairs.
func BenchmarkFanOut(b *testing.B) {
	const hosts = 50
	for _, pace := range []string{"bursty", "even"} {
		source := meter.Source{Rate: 4e6, Even: pace == "even"}
		var rival float64
		b.Run(pace+"/gstreamer", func(b *testing.B) {
			u := fanOutByGStreamer(b, source, hosts)
			rival = u.microsecondsPerPacket()
			reportFanOut(b, u, source, hosts)
		})
		b.Run(pace+"/charms", func(b *testing.B) {
			u := fanOutByCharms(b, source, hosts)
			reportFanOut(b, u, source, hosts)
			if rival > 0 {
				b.ReportMetric(u.microsecondsPerPacket()/rival, "x-gstreamer")
			}
		})
	}
}

// BenchmarkCrowd measures one relayer that feeds many hosts at 2 Mbit/s.
func BenchmarkCrowd(b *testing.B) {
	for _, hosts := range []int{50, 150, 500} {
		b.Run(strconv.Itoa(hosts), func(b *testing.B) {
			source := meter.Source{Rate: 2e6}
			reportFanOut(b, fanOutByCharms(b, source, hosts), source, hosts)
		})
	}
}

func reportFanOut(b *testing.B, u resourceUse, source meter.Source, hosts int) {
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(u.microsecondsPerPacket(), "CPU-µs/packet")
	reportMilliseconds(b, u.p99, "p99")
	u.report(b)
	u.checkDelivery(b, source, hosts)
}

// copier is a GStreamer pipeline that sends the broadcast to each of clients.
func copier(clients []string) []string {
	return []string{
		"udpsrc", "uri=udp://" + netns.Group.String(), "multicast-iface=sat0", "buffer-size=4000000", "!",
		"multiudpsink", "sync=false", "clients=" + strings.Join(clients, ","),
	}
}

func fanOutByGStreamer(b *testing.B, source meter.Source, hosts int) resourceUse {
	gstreamer, n := testenv.GStreamer(b, "udpsrc", "multiudpsink"), netns.New(b)
	dish, rooms := n.Site("dish", netns.SiteConfig{Dish: true}), n.Site("rooms", netns.SiteConfig{})
	var sinks []*meter.Sink
	var clients []string
	for i := range hosts {
		out := netip.AddrPortFrom(rooms.Addr, netns.Out.Port()+4*uint16(i))
		sinks, clients = append(sinks, meter.Listen(b, rooms, out)), append(clients, out.String())
	}
	sender := dish.Start(gstreamer, append([]string{"-q"}, copier(clients)...)...)
	n.Broadcast(source)
	awaitStream(b, sinks[hosts-1])
	benchSettle()
	return measureUse(sender, sinks...)
}

// fanOutByCharms runs the relayer as the real program. The hosts join before the
// broadcast begins, as for a scheduled lecture.
func fanOutByCharms(b *testing.B, source meter.Source, hosts int) resourceUse {
	n := netns.New(b)
	overlay := n.Overlay(netns.SiteConfig{}, source.SDP(netns.Group))
	dish, rooms := n.Site("dish", netns.SiteConfig{Dish: true}), n.Site("rooms", netns.SiteConfig{})
	relayer := overlay.Relayer(dish.Machine, "--uplink", "10G", "--max-hosts", strconv.Itoa(hosts))

	sinks := joinCrowd(b, n, overlay, rooms, netns.Stream, hosts)
	warmHeap(hosts << 22)
	n.Broadcast(source)
	for _, sink := range sinks {
		awaitStream(b, sink)
	}
	benchSettle()
	u := measureUse(relayer, sinks...)
	if fed := fedByDish(overlay, netns.Stream); fed != hosts {
		b.Errorf("the relayer feeds %d of the %d hosts, so its cost is too low", fed, hosts)
	}
	return u
}

func fedByDish(overlay *netns.Overlay, stream protocol.StreamName) int {
	return len(overlay.Query("SELECT host FROM v_sessions WHERE relayer = 'dish' AND stream = ? AND role = 'main' AND state = 'active'", stream))
}

// joinCrowd runs hosts at a site until the benchmark ends, and waits until the
// relayer "dish" feeds them. They are real peers, but inside this process, so
// that one machine can hold hundreds.
func joinCrowd(b *testing.B, n *netns.Internet, overlay *netns.Overlay, site *netns.Site, stream protocol.StreamName, hosts int) []*meter.Sink {
	var running sync.WaitGroup
	b.Cleanup(running.Wait)
	const joining = 25 // at once; joining is not what is measured
	sinks, invite, before := make([]*meter.Sink, hosts), overlay.Invite("host"), fedByDish(overlay, stream)
	for i := range sinks {
		sinks[i] = meter.NewSink()
		name := fmt.Sprintf("%s-%s-%d", site.Name, stream, i)
		config := peer.Config{
			Join: invite, Name: name, StateDir: filepath.Join(n.Dir, name),
			Stream: stream, Out: "rtp://" + netns.Out.String(), NoRelay: true,
			RTSP: peer.Listen{Off: true}, HTTP: peer.Listen{Off: true},
			Log: slog.New(slog.DiscardHandler), Network: sinks[i].Intercept(site, netns.Out),
		}
		running.Go(func() {
			if err := peer.Run(b.Context(), config); err != nil && b.Context().Err() == nil {
				b.Errorf("%s: %v", name, err)
			}
		})
		if (i+1)%joining == 0 || i+1 == hosts {
			n.Until(30*time.Second, "hosts to join", func() bool { return fedByDish(overlay, stream) > before+i })
		}
	}
	return sinks
}

// warmHeap maps the hosts' buffers beforehand. Hundreds of them growing at once
// would otherwise spend a core on page faults.
func warmHeap(bytes int) {
	ballast := make([]byte, bytes)
	for i := 0; i < bytes; i += os.Getpagesize() {
		ballast[i] = 1
	}
	runtime.KeepAlive(ballast)
	runtime.GC()
}
