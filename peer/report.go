package peer

import (
	"context"
	"time"

	"charms/internal/when"
	"charms/peer/internal/relay"
	"charms/protocol"
)

// houseKeeping is how often offers, subscriptions and health are looked over.
const houseKeeping = time.Second

// reporter turns the engine's totals into what happened since the last Report.
type reporter struct {
	at   time.Time
	last map[protocol.StreamName]relay.Standing
}

func (n *node) keepHouse(ctx context.Context) error {
	for when.Sleep(ctx, houseKeeping) == nil {
		n.mu.Lock()
		now := time.Now()
		n.review(now)
		n.noteStrain()
		if n.conn != nil && now.Sub(n.reports.at) >= n.welcome.ReportEvery {
			if report := n.reports.next(n.withBrowsers(n.engine.Standings()), now); report != nil {
				n.send(report)
			}
		}
		n.mu.Unlock()
	}
	return nil
}

// noteStrain tells the server when the node becomes short of CPU, and when that is over.
func (n *node) noteStrain() {
	overloaded := n.engine.Overloaded()
	if overloaded == n.profile.Overloaded {
		return
	}
	if overloaded {
		n.log.Warn("this machine is short of CPU, so it is given no more hosts: close other programs")
	} else {
		n.log.Info("this machine has CPU to spare again")
	}
	n.profile.Overloaded = overloaded
	n.sendProfile()
}

// next returns the Report that is due, or nil if there is nothing to tell.
func (r *reporter) next(standings []relay.Standing, now time.Time) *protocol.Report {
	last := r.last
	r.at, r.last = now, map[protocol.StreamName]relay.Standing{}
	if len(last)+len(standings) == 0 {
		return nil
	}
	report := &protocol.Report{}
	for _, s := range standings {
		r.last[s.Stream] = s
		was, delta := last[s.Stream], s.StreamReport
		if was.Since.Equal(s.Since) {
			delta.Packets -= was.Packets
			delta.ReceivedBytes -= was.ReceivedBytes
			delta.RelayedBytes -= was.RelayedBytes
			delta.Dish, delta.Socket = minus(s.Dish, was.Dish), minus(s.Socket, was.Socket)
			delta.Path, delta.Congestion = minus(s.Path, was.Path), minus(s.Congestion, was.Congestion)
		}
		report.Streams = append(report.Streams, delta)
		report.Viewers += s.Viewers
	}
	return report
}

func minus(a, b protocol.LossCount) protocol.LossCount {
	return protocol.LossCount{Repaired: a.Repaired - b.Repaired, Unrepaired: a.Unrepaired - b.Unrepaired}
}
