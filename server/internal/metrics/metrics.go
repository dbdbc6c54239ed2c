// Package metrics tells Prometheus and the log what the overlay does.
package metrics

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"charms/protocol"
	"charms/server/internal/live"
)

const prefix = "charms_server_"

// Source is the running server.
type Source interface {
	Snapshot() *live.Picture
	// Refused counts connections that were turned away, and Tunnelled the bytes switched between tunnels.
	Refused() uint64
	Tunnelled() uint64
}

// Handler serves the metrics in Prometheus's text format.
func Handler(source Source, journal *Journal, alarms Alarms) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		journal.events, journal.pauses, picture{source},
	)
	registry.MustRegister(alertCollectors(alarms)...)
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4})
}

// picture turns the live picture into gauges whenever it is asked.
type picture struct{ source Source }

// Describe implements prometheus.Collector. Describing nothing leaves the metrics unchecked.
func (picture) Describe(chan<- *prometheus.Desc) {}

// Collect implements prometheus.Collector.
func (c picture) Collect(out chan<- prometheus.Metric) {
	emit := func(kind prometheus.ValueType, name, help string, value float64, labels prometheus.Labels) {
		if metric, err := prometheus.NewConstMetric(prometheus.NewDesc(prefix+name, help, nil, labels), kind, value); err == nil {
			out <- metric
		}
	}
	gauge := func(name, help string, value int64, labels prometheus.Labels) {
		emit(prometheus.GaugeValue, name, help, float64(value), labels)
	}
	emit(prometheus.CounterValue, "refused_connections_total", "Peers' connections that were turned away or cut off.", float64(c.source.Refused()), nil)
	emit(prometheus.CounterValue, "tunnelled_bytes_total", "Bytes switched between tunnels.", float64(c.source.Tunnelled()), nil)

	p := c.source.Snapshot()
	var leader int64
	if p.Leader {
		leader = 1
	}
	gauge("leader", "1 while this server decides, and 0 while it stands by.", leader, nil)

	online := map[protocol.NodeRole]int64{protocol.RoleRelayer: 0, protocol.RoleHost: 0, protocol.RoleLastResort: 0, protocol.RoleProbe: 0}
	lastResorts := map[protocol.NodeID]bool{}
	for i := range p.Nodes {
		n := &p.Nodes[i]
		if n.Online {
			online[n.Role]++
		}
		if n.Role == protocol.RoleLastResort {
			lastResorts[n.ID] = true
		}
	}
	for role, count := range online {
		gauge("nodes", "Connected nodes.", count, prometheus.Labels{"role": string(role)})
	}

	counts := countSessions(p.Sessions, lastResorts)
	for _, st := range p.Streams {
		if st.Name.IsRehearsal() {
			continue // each has a new name, and must set off no rule
		}
		labels, count := prometheus.Labels{"stream": string(st.Name)}, counts[st.Name]
		gauge("stream_sources", "Dishes that offer the stream.", int64(st.Sources), labels)
		gauge("stream_rate_bps", "The stream's rate in bits a second.", int64(st.Rate), labels)
		gauge("stream_hosts", "Hosts with an open main.", int64(st.Hosts), labels)
		gauge("stream_hosts_waiting", "Hosts that wait for a main.", int64(st.Waiting), labels)
		gauge("stream_hosts_with_backup", "Hosts with an open backup.", count.backed, labels)
		gauge("stream_hosts_on_last_resort", "Hosts that the last resort feeds.", count.lastResort, labels)
		gauge("stream_hosts_with_shares", "Hosts that take the stream in shares, from several mains.", int64(st.Split), labels)
		gauge("stream_hosts_thinned", "Hosts that get less than the stream, since their link is too narrow.", int64(st.Thinned), labels)
		gauge("stream_room", "How many more hosts the uplinks could feed, if none of those relayed.", int64(st.Room), labels)
		gauge("stream_viewers", "Players that hosts serve.", int64(st.Viewers), labels)
		gauge("stream_browsers", "Browsers that play from the overlay.", int64(st.Browsers), labels)
		gauge("stream_depth", "The most hops from a dish to a host.", int64(st.Depth), labels)
	}
}

type sessionCount struct{ backed, lastResort int64 }

func countSessions(sessions []live.Session, lastResorts map[protocol.NodeID]bool) map[protocol.StreamName]sessionCount {
	counts := map[protocol.StreamName]sessionCount{}
	var last *live.Session // a host's sessions are adjacent, and it may have two backups
	for i := range sessions {
		s := &sessions[i]
		count := counts[s.Stream]
		switch {
		case s.State != protocol.Active || s.Fill:
		case s.Role == protocol.Backup && (last == nil || last.Host != s.Host || last.Stream != s.Stream):
			count.backed++
			last = s
		case s.Role == protocol.Main && lastResorts[s.Relayer]:
			count.lastResort++
		}
		counts[s.Stream] = count
	}
	return counts
}
