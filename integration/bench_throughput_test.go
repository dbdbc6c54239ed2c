package integration

import (
	"fmt"
	"net/netip"
	"os"
	"strconv"
	"testing"
	"time"

	"charms/integration/internal/meter"
	"charms/integration/internal/netns"
	"charms/internal/testenv"
	"charms/protocol"
)

const busyStreams, hostsEach = 4, 40

// BenchmarkThroughput finds the most that one sender delivers: four evenly paced
// streams to 40 hosts each, ever faster, until it falls behind.
//
// The hosts would take the cores from the sender. So their site drops all that it
// is sent, and one more host of each stream, at another site, checks every packet.
func BenchmarkThroughput(b *testing.B) {
	b.Run("gstreamer", func(b *testing.B) {
		gstreamer, n := testenv.GStreamer(b, "udpsrc", "multiudpsink"), netns.New(b)
		dish, rooms, checked := n.Site("dish", netns.SiteConfig{Dish: true}), n.Site("rooms", netns.SiteConfig{}), n.Site("checked", netns.SiteConfig{})
		var sinks []*meter.Sink
		pipelines := []string{"-q"}
		for i := range uint16(busyStreams) {
			out := netip.AddrPortFrom(checked.Addr, netns.Out.Port()+4*i)
			clients := []string{out.String()}
			for host := range uint16(hostsEach) {
				clients = append(clients, netip.AddrPortFrom(rooms.Addr, netns.Out.Port()+host).String())
			}
			sinks, pipelines = append(sinks, meter.Listen(b, checked, out)), append(pipelines, copier(clients)...)
		}
		raiseRate(b, n, dish.Start(gstreamer, pipelines...), dish, rooms, sinks)
	})
	b.Run("charms", func(b *testing.B) {
		n := netns.New(b)
		overlay := n.Overlay(netns.SiteConfig{}, meter.Source{}.SDP(netns.Group))
		dish, rooms, checked := n.Site("dish", netns.SiteConfig{Dish: true}), n.Site("rooms", netns.SiteConfig{}), n.Site("checked", netns.SiteConfig{})
		streams := []protocol.StreamName{netns.Stream}
		flags := []string{"--uplink", "100G", "--max-hosts", strconv.Itoa(busyStreams * (hostsEach + 1))}
		for i := 1; i < busyStreams; i++ {
			streams = append(streams, protocol.StreamName(fmt.Sprint(netns.Stream, i)))
			flags = append(flags, "--source", overlay.SDP, "--stream", string(streams[i]))
		}
		relayer := overlay.Relayer(dish.Machine, flags...)
		var sinks []*meter.Sink
		for _, stream := range streams {
			joinCrowd(b, n, overlay, rooms, stream, hostsEach)
			sinks = append(sinks, joinCrowd(b, n, overlay, checked, stream, 1)...)
		}
		overlay.Server.Stop(os.Kill) // it would have the silent links closed
		raiseRate(b, n, relayer, dish, rooms, sinks)
	})
}

// raiseRate reports the last step at which the sinks had every packet in time, and the rooms were sent theirs.
func raiseRate(b *testing.B, n *netns.Internet, sender *netns.Process, dish, rooms *netns.Site, sinks []*meter.Sink) {
	const settle, window, late = 1500 * time.Millisecond, 2 * time.Second, 100 * time.Millisecond
	source := meter.Source{Rate: 2e6, Even: true}
	stop := n.Broadcast(source)
	for _, sink := range sinks {
		awaitStream(b, sink)
	}
	time.Sleep(settle)
	rooms.Nft("deaf", "chain c { type filter hook prerouting priority -300; meta l4proto udp drop; }")
	b.ReportMetric(0, "ns/op")
	for source.Rate = 4e6; ; source.Rate += source.Rate / 5 {
		stop()
		source.FirstNumber[0] += uint64(10 * source.PacketRate()) // beyond the last step's
		stop = n.Broadcast(source)
		time.Sleep(settle)
		for _, sink := range sinks {
			sink.Reset()
		}
		before, cpu, began := dish.Counters().Sent, sender.CPU(), time.Now()
		time.Sleep(window)
		sent, cpu, took := dish.Counters().Sent-before, sender.CPU()-cpu, time.Since(began).Seconds()
		offered := float64(source.Rate) * busyStreams * (hostsEach + 1)
		for _, sink := range sinks {
			if r := sink.Result(); !r.Whole() || r.P99 > late || 8*float64(sent)/took < 0.97*offered {
				b.Logf("of %.2f Gbit/s, %.2f were sent with %.2f cores; a host had %v", offered/1e9, 8*float64(sent)/took/1e9, cpu.Seconds()/took, r)
				return
			}
		}
		b.ReportMetric(offered/1e9, "Gbit/s")
		b.ReportMetric(cpu.Seconds()/took, "cores")
	}
}
