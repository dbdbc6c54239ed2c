package flow

import (
	"slices"
	"time"

	"charms/internal/when"
	"charms/peer/internal/buffer"
	"charms/peer/internal/link"
	"charms/protocol"
)

// fanout is a stream's downstream side.
type fanout struct {
	env     *link.Env
	senders []*link.Sender
	byID    map[protocol.SessionID]*link.Sender
	// touched holds the senders that may have another deadline than when due was worked out.
	touched []*link.Sender
	due     time.Time
	// order is that of the packets last sent on.
	order  uint64
	gather gatherer
	// lead is the sender that is served first. They take turns, since the first has most of the uplink.
	lead int
}

func (o *fanout) open(session *protocol.Session, log *buffer.Log) error {
	s, err := link.NewSender(o.env, session, log)
	if err != nil {
		return err
	}
	if o.byID == nil {
		o.byID = map[protocol.SessionID]*link.Sender{}
	}
	o.senders, o.byID[s.ID] = append(o.senders, s), s
	return nil
}

// touch returns a session's sender for something to be done with it, or nil.
func (o *fanout) touch(id protocol.SessionID) *link.Sender {
	s := o.byID[id]
	if s != nil && !slices.Contains(o.touched, s) {
		o.touched = append(o.touched, s)
	}
	return s
}

func (o *fanout) close(id protocol.SessionID) {
	if s := o.byID[id]; s != nil {
		s.Stop()
		delete(o.byID, id)
		o.senders = slices.DeleteFunc(o.senders, func(other *link.Sender) bool { return other == s })
	}
}

func (o *fanout) signal(body protocol.Body) {
	for _, s := range o.senders {
		s.Signal(body)
	}
}

func (o *fanout) tellStatus(now time.Time) {
	for _, s := range o.senders {
		s.SendStatus(0, now)
	}
}

// step sends on what is new, by order, and ticks the senders that are due.
func (o *fanout) step(order uint64, now time.Time) {
	for _, s := range o.touched {
		o.due = when.Sooner(o.due, s.Next())
	}
	clear(o.touched)
	o.touched = o.touched[:0]
	if len(o.env.Mail.Out) > 0 && order == o.order {
		return // a Playing goes ahead of its media, and another step follows the mail
	}
	video, other := o.gather.look(o.env, order != o.order, now)
	o.order = order
	if !video && !other && (o.due.IsZero() || now.Before(o.due)) {
		return
	}
	o.due = time.Time{}
	o.lead++
	for i := range o.senders {
		s := o.senders[(o.lead+i)%len(o.senders)]
		if video || other {
			s.Pump(video, now)
		}
		if due := s.Next(); !due.IsZero() && !now.Before(due) {
			s.Tick(now)
		}
		o.due = when.Sooner(o.due, s.Next())
	}
}

func (o *fanout) next() time.Time { return when.Sooner(o.due, o.gather.until) }
