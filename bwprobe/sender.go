package bwprobe

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"sync"
	"time"
)

const (
	// budget is when the search settles for what it has. No train starts that
	// would be answered later.
	// A slow path gets the time for fewestTrains instead.
	budget, fewestTrains = 7 * time.Second, 6
	// patience, with two round trips, is the wait for a report: a full queue,
	// with several queries lost.
	patience = 3 * time.Second
	// The first query follows the train closely, and later ones ever less so.
	firstQuery   = 2 * time.Millisecond
	secondQuery  = 15 * time.Millisecond
	slowestQuery = 50 * time.Millisecond
	// maxDisorder is the longest wait for probes that a query may have overtaken.
	maxDisorder = 200 * time.Millisecond
	// maxLag is the most lateness that a train makes up for: a tick of a coarse
	// timer. After a longer stall, catching up would be a burst.
	maxLag = 20 * time.Millisecond
)

// Sender makes one measurement.
type Sender struct {
	config  Config
	send    func([]byte) error
	run     uint32
	replies chan reply
	// sleep gives the timer's setting for a wait. Tests make it coarse.
	sleep func(time.Duration) time.Duration

	// These belong to Run.
	codec   *codec
	packet  []byte
	began   time.Time
	train   uint8
	rtt     time.Duration
	sendErr error

	inbound struct {
		sync.Mutex
		*codec
	}
}

type reply struct {
	header
	report report
	at     time.Time
}

// NewSender prepares a measurement. Run calls send, which must neither block
// nor keep the packet. A packet that fails to go counts as lost.
func NewSender(config Config, send func(packet []byte) error) *Sender {
	if config.Max <= 0 {
		config.Max = defaultMax
	}
	config.Max = max(config.Max, leastMax)
	config.Overhead, config.InUse = max(config.Overhead, 0), max(config.InUse, 0)
	s := &Sender{
		config: config, send: send, replies: make(chan reply, 16),
		sleep: func(d time.Duration) time.Duration { return d },
		codec: newCodec(config.Ticket), packet: make([]byte, maxSize),
	}
	s.inbound.codec = newCodec(config.Ticket)
	_, _ = rand.Read(s.packet) // so that no tunnel compresses the padding
	s.run = binary.BigEndian.Uint32(s.packet)
	return s
}

// Handle takes a packet from the other end, and ignores any that is not a
// reply to this measurement. It never blocks, keeps nothing of the packet, and
// may be called from any goroutine.
func (s *Sender) Handle(packet []byte) {
	if !isReply(packet) {
		return
	}
	s.inbound.Lock()
	h, ok := s.inbound.open(packet)
	s.inbound.Unlock()
	if !ok || h.run != s.run {
		return
	}
	r := reply{header: h, at: time.Now()}
	if h.kind == kindReport {
		r.report.decode(packet[headerSize:])
	}
	select {
	case s.replies <- r:
	default:
	}
}

// Run measures, usually in a second or two and at most in about ten, or a few
// round trips. It fails when the other end does not answer, or the context ends. Call it once.
func (s *Sender) Run(ctx context.Context) (Result, error) {
	s.began = time.Now()
	timer := time.NewTimer(patience)
	defer timer.Stop()
	search := newSearch(s.config)
	for time.Since(s.began)+s.rtt < s.budget() {
		p, more := search.next()
		if !more {
			break
		}
		if p.purpose == scout && time.Since(s.began)+2*s.rtt >= s.budget() {
			p.purpose = trial // the last train: a scout that passes proves nothing
		}
		s.train++
		sent, err := s.sendTrain(ctx, timer, p)
		if err != nil {
			return Result{}, err
		}
		got, err := s.fetchReport(ctx, timer)
		if err != nil {
			return Result{}, err
		}
		o := observe(p, sent, got)
		search.add(o)
		// Let the queue drain, and other traffic make up for its wait.
		timer.Reset(min(o.queued, 2*queueLimit))
		select {
		case <-ctx.Done():
			return Result{}, ctx.Err()
		case <-timer.C:
		}
	}
	result := search.result()
	result.RTT = s.rtt
	return result, nil
}

func (s *Sender) budget() time.Duration {
	most := max(budget, fewestTrains*s.rtt)
	if s.config.Within > 0 {
		// The last train and its queries take a second or so.
		most = min(most, max(s.config.Within-time.Second, time.Second))
	}
	return most
}

// sendTrain paces out one train. Groups are cut by the time at which packets
// really left, so one that a coarse timer sent as a burst is judged by its
// first packet, which did not queue behind the others.
func (s *Sender) sendTrain(ctx context.Context, timer *time.Timer, p plan) (departures, error) {
	shape := p.shape(s.config.Overhead)
	start := time.Now()
	due, opened, last := start, start, start
	sent := departures{groups: 1}
	for total, enough := 0, false; ; total++ {
		for wait := true; wait; {
			r, err := s.wait(ctx, timer, due)
			if err != nil {
				return sent, err
			}
			enough = enough || r.kind == kindEnough
			wait = r.kind != 0
		}
		now := time.Now()
		if now.Sub(opened) >= shape.groupTime {
			overdue := now.Sub(start) > 2*time.Duration(shape.groups)*shape.groupTime
			if sent.groups == shape.groups || sent.groups >= fewestGroups && (enough || overdue) {
				sent.rate = Rate(float64((total-1)*shape.bits) / max(last.Sub(start), 1).Seconds())
				return sent, nil
			}
			sent.groups++
			opened = now
		}
		s.transmit(shape.size, header{kind: kindProbe, group: uint8(sent.groups - 1)}, now)
		sent.packets[sent.groups-1]++
		last = now
		if now.Sub(due) > maxLag {
			due = now
		}
		due = due.Add(shape.gap)
	}
}

func (s *Sender) fetchReport(ctx context.Context, timer *time.Timer) (report, error) {
	ended := time.Since(s.began)
	due := time.Now().Add(firstQuery)
	rtt := max(s.rtt, s.config.RTT)
	deadline := due.Add(patience + 2*rtt)
	for pause := secondQuery; due.Before(deadline); {
		r, err := s.wait(ctx, timer, due)
		switch {
		case err != nil:
			return report{}, err
		case r.kind == kindReport:
			if rtt := max(r.at.Sub(s.began)-r.sent, time.Microsecond); s.rtt == 0 || rtt < s.rtt {
				s.rtt = rtt
			}
			if r.sent-ended >= min(r.report.disorder, maxDisorder) {
				return r.report, nil
			}
		case r.kind == 0:
			s.transmit(querySize, header{kind: kindQuery}, time.Now())
			due, pause = due.Add(pause), min(pause*3/2, max(slowestQuery, rtt/16))
		}
	}
	if s.sendErr != nil {
		return report{}, fmt.Errorf("%w (%w)", errNoAnswer, s.sendErr)
	}
	return report{}, errNoAnswer
}

// wait returns a reply about the current train, or the zero reply once it is due.
func (s *Sender) wait(ctx context.Context, timer *time.Timer, due time.Time) (reply, error) {
	for {
		left := time.Until(due)
		if left <= 0 && len(s.replies) == 0 {
			return reply{}, ctx.Err()
		}
		timer.Reset(s.sleep(left))
		select {
		case <-ctx.Done():
			return reply{}, ctx.Err()
		case <-timer.C:
			return reply{}, nil
		case r := <-s.replies:
			if r.train == s.train {
				return r, nil
			}
		}
	}
}

func (s *Sender) transmit(size int, h header, now time.Time) {
	h.run, h.train, h.sent = s.run, s.train, now.Sub(s.began)
	s.sendErr = s.send(s.codec.seal(s.packet[:size], h))
}
