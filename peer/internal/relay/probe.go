package relay

import (
	"context"
	"errors"
	"time"

	"charms/bwprobe"
	"charms/peer/internal/envelope"
	"charms/peer/internal/flow"
	"charms/protocol"
)

// ProbePath measures the path to a session's host, inside its link. Its trains
// take only what the node's hosts leave of the uplink.
func (e *Engine) ProbePath(ctx context.Context, id protocol.SessionID, most protocol.Rate) (bwprobe.Result, error) {
	if hosts, load := e.Load(); hosts > 0 && e.node.Uplink.Rate() > 0 {
		most = max(1, min(most, e.node.Uplink.Rate()-load))
	}
	r := e.session(id)
	send := func(packet []byte) error {
		r.change(func(f *flow.Flow, now time.Time) {
			if s := f.Sender(id); s != nil {
				s.SendProbe(packet, now)
			}
		})
		return nil
	}
	var probe *bwprobe.Sender
	r.change(func(f *flow.Flow, _ time.Time) {
		if s := f.Sender(id); s != nil && s.Probe == nil && s.State().State == protocol.Active {
			config := bwprobe.Config{
				Max: bwprobe.Rate(most), InUse: bwprobe.Rate(s.Load()), Overhead: bwprobe.OverheadIPv4 + envelope.Overhead + 1, RTT: s.RTT(),
			}
			probe = bwprobe.NewSender(config, send)
			s.Probe = probe.Handle
		}
	})
	if probe == nil {
		return bwprobe.Result{}, errors.New("the link is not open, or is being measured already")
	}
	result, err := probe.Run(ctx)
	r.change(func(f *flow.Flow, now time.Time) {
		if s := f.Sender(id); s != nil {
			s.Probe = nil
			if err == nil && !result.Capped {
				s.Measured(protocol.Rate(result.Total), now)
			}
		}
	})
	return result, err
}
