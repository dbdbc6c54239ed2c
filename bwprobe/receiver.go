package bwprobe

import "time"

const (
	// A train is asked to end once queuedRun packets in a row have queued for
	// longer than queueLimit: enough to show the trend, and well short of what
	// a stream on the same path would suffer from.
	queueLimit = 30 * time.Millisecond
	queuedRun  = 3
)

// Receiver answers one Sender at a time, in constant memory. The zero value is
// ready. It is not safe for concurrent use.
type Receiver struct {
	codec *codec

	run    uint32
	train  uint8
	origin time.Time     // makes the delay of the train's first arrival 0
	least  time.Duration // delay
	latest time.Duration // sending time
	queued int
	report report
	reply  [reportSize]byte
}

// Handle takes a packet and its time of arrival, which should be the kernel's.
// It returns nil or a reply, which is shorter than the packet and valid until
// the next call.
func (r *Receiver) Handle(packet []byte, at time.Time) []byte {
	if r.codec == nil {
		r.codec = newCodec(nil)
	}
	if len(packet) < minSize {
		return nil
	}
	h, ok := r.codec.open(packet)
	if !ok || h.kind != kindProbe && h.kind != kindQuery || h.run == r.run && h.train < r.train {
		return nil
	}
	if h.run != r.run || h.train != r.train {
		*r = Receiver{codec: r.codec, run: h.run, train: h.train}
	}
	if h.kind == kindQuery {
		h.kind = kindReport
		r.report.encode(r.reply[headerSize:])
		return r.codec.seal(r.reply[:], h)
	}
	if !r.record(h, at) {
		return nil
	}
	h.kind = kindEnough
	return r.codec.seal(r.reply[:headerSize], h)
}

// record counts a probe, and reports whether to ask for the train's end.
func (r *Receiver) record(h header, at time.Time) bool {
	if r.origin.IsZero() {
		r.origin = at.Add(-h.sent)
	}
	delay := at.Sub(r.origin) - h.sent
	g := &r.report.groups[h.group]
	if g.received == 0 || delay < g.delay {
		g.sent, g.delay = h.sent, delay
	}
	g.received++
	r.least, r.latest = min(r.least, delay), max(r.latest, h.sent)
	r.report.disorder = max(r.report.disorder, r.latest-h.sent)
	if delay-r.least < queueLimit+r.report.disorder {
		r.queued = 0
		return false
	}
	r.queued++
	// Again at 6, 12, 24 and so on, in case the request is lost.
	runs := r.queued / queuedRun
	return r.queued%queuedRun == 0 && runs&(runs-1) == 0
}
