package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"charms/server/internal/alert"
	"charms/server/internal/store"
)

// Alarms is the part of the server that raises alerts.
type Alarms interface {
	// Alerts returns those that stand.
	Alerts() []store.Alert
	// Undelivered counts the messages to the webhook that were given up.
	Undelivered() uint64
}

func alertCollectors(alarms Alarms) []prometheus.Collector {
	all := []prometheus.Collector{prometheus.NewCounterFunc(prometheus.CounterOpts{
		Name: prefix + "webhook_failures_total", Help: "Messages to the webhook that were given up.",
	}, func() float64 { return float64(alarms.Undelivered()) })}
	for _, kind := range alert.Kinds() {
		all = append(all, prometheus.NewGaugeFunc(prometheus.GaugeOpts{
			Name: prefix + "alerts", Help: "Alerts that stand.", ConstLabels: prometheus.Labels{"kind": string(kind)},
		}, func() (standing float64) {
			for _, a := range alarms.Alerts() {
				if a.Kind == kind {
					standing++
				}
			}
			return standing
		}))
	}
	return all
}
