package peer

import (
	"fmt"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"charms/protocol"
)

func (n *node) metrics() http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), collector{n})
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4})
}

// healthz answers 200 while the peer has a server, or media without one.
func (n *node) healthz(w http.ResponseWriter, _ *http.Request) {
	flowing := 0
	for _, s := range n.engine.Standings() {
		if s.Health != protocol.Silent {
			flowing++
		}
	}
	connected := n.connected()
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	if !connected && flowing == 0 {
		w.WriteHeader(http.StatusServiceUnavailable)
	}
	_, _ = fmt.Fprintf(w, "connected to the server: %t\nstreams flowing: %d\n", connected, flowing)
}

func (n *node) connected() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.conn != nil
}

func (n *node) overloaded() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.profile.Overloaded
}

// collector reads the node when it is scraped, so that media pays nothing for metrics.
type collector struct{ *node }

// Describe says nothing, since the streams come and go.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (n collector) Collect(metrics chan<- prometheus.Metric) {
	put := func(kind prometheus.ValueType, name, help string, value float64, labels prometheus.Labels) {
		if m, err := prometheus.NewConstMetric(prometheus.NewDesc("charms_peer_"+name, help, nil, labels), kind, value); err == nil {
			metrics <- m
		}
	}
	const gauge, counter = prometheus.GaugeValue, prometheus.CounterValue
	truth := map[bool]float64{true: 1}
	hosts, _ := n.engine.Load()
	put(gauge, "connected", "Whether the peer has a control connection.", truth[n.connected()], nil)
	put(gauge, "overloaded", "Whether the machine is short of CPU.", truth[n.overloaded()], nil)
	put(gauge, "hosts", "Hosts being fed.", float64(hosts), nil)
	for _, s := range n.engine.Standings() {
		name := string(s.Stream)
		labels := prometheus.Labels{"stream": name}
		put(gauge, "health", "1 for the stream's present health.", 1, prometheus.Labels{"stream": name, "health": string(s.Health)})
		put(gauge, "mains", "Relayers that each send a share of the stream.", float64(len(s.Mains)), labels)
		put(gauge, "thinned", "Whether pictures are left out for a narrow link.", truth[s.Thinning != ""], labels)
		put(gauge, "backup", "Whether a backup answers.", truth[s.Backup != ""], labels)
		put(gauge, "players", "Players and outputs being served.", float64(s.Viewers), labels)
		put(gauge, "rate_bits_per_second", "The stream's recent rate.", float64(s.Rate), labels)
		put(gauge, "round_trip_seconds", "The round trip to the main.", s.RTT.Seconds(), labels)
		put(gauge, "jitter_seconds", "The jitter from the main.", s.Jitter.Seconds(), labels)
		put(counter, "packets_total", "Packets put in order.", float64(s.Packets), labels)
		put(counter, "received_bytes_total", "Media taken in.", float64(s.ReceivedBytes), labels)
		put(counter, "relayed_bytes_total", "Media sent to hosts.", float64(s.RelayedBytes), labels)
		for cause, count := range map[string]protocol.LossCount{"dish": s.Dish, "socket": s.Socket, "path": s.Path, "congestion": s.Congestion} {
			for fate, packets := range map[string]int64{"repaired": count.Repaired, "unrepaired": count.Unrepaired} {
				put(counter, "missing_packets_total", "Packets that went missing on the last hop.", float64(packets),
					prometheus.Labels{"stream": name, "cause": cause, "fate": fate})
			}
		}
	}
}
