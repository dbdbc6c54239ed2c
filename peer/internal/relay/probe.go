package relay

import (
	"context"
	"errors"
	"time"

	"charms/bwprobe"
	"charms/peer/internal/envelope"
	"charms/protocol"
)

// ProbePath measures the path to a session's host, inside its link.
func (e *Engine) ProbePath(ctx context.Context, id protocol.SessionID, most protocol.Rate) (bwprobe.Result, error) {
	f, sender := e.startProbe(id, most)
	if sender == nil {
		return bwprobe.Result{}, errors.New("the link is not open, or is being measured already")
	}
	result, err := sender.Run(ctx)
	now := e.lock()
	defer e.unlock()
	f.probe = nil
	if rate := f.stream.rate(); err == nil && !result.Capped && rate > 0 {
		f.pacer = pacer{gain: min(f.pacer.gain, max(minGain, float64(result.Total)/float64(rate))), changed: now}
	}
	return result, err
}

func (e *Engine) startProbe(id protocol.SessionID, most protocol.Rate) (*feed, *bwprobe.Sender) {
	e.lock()
	defer e.unlock()
	f, ok := e.ends[id].(*feed)
	if !ok || !f.open || f.probe != nil {
		return nil, nil
	}
	config := bwprobe.Config{Max: bwprobe.Rate(most), Overhead: bwprobe.OverheadIPv4 + envelope.Overhead + 1}
	if f.playing {
		config.InUse = bwprobe.Rate(f.stream.rate())
	}
	f.probe = bwprobe.NewSender(config, func(packet []byte) error {
		e.lock()
		defer e.unlock()
		if e.ends[id] == end(f) {
			f.sendProbe(packet)
		}
		return nil
	})
	return f, f.probe
}

func (l *link) sendProbe(packet []byte) {
	l.send(signalling, append(append(l.begin(), byte(envelope.KindProbe)), packet...))
}

func (p *pull) answerProbe(packet []byte, at time.Time) {
	if p.probe == nil {
		p.probe = new(bwprobe.Receiver)
	}
	if reply := p.probe.Handle(packet, at); reply != nil {
		p.sendProbe(reply)
	}
}
