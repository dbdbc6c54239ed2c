package flow

import (
	"time"

	"charms/peer/internal/link"
	"charms/peer/internal/merge"
	"charms/protocol"
)

const (
	// healthMemory is how long a loss colours a stream's health.
	healthMemory = 4 * time.Second
	// offAir is the pause after which a stream counts as silent.
	offAir = 2 * time.Second
)

// Standing is a stream's state at this node.
type Standing struct {
	// StreamReport holds totals since the node took the stream up.
	protocol.StreamReport
	// Since tells one taking-up of a name from the next.
	Since  time.Time
	Media  protocol.Media
	Source bool
	// Main and Backup name the relayers of open links. Of several Mains, Main is the largest.
	Main, Backup string
	Mains        []Main
	// Total sums the causes of loss.
	Total protocol.LossCount
}

// Main is a relayer, and its share of the stream.
type Main struct {
	Name  string
	Share protocol.Share
}

// Link is a session's state, and the name of its other end.
type Link struct {
	protocol.SessionState
	PeerName string
}

// losses follows the counts of missing packets.
type losses struct {
	merge.Tally
	total              protocol.LossCount
	repairedAt, lostAt time.Time
}

func (l *losses) note(now time.Time) {
	total := l.Total()
	if total.Repaired > l.total.Repaired {
		l.repairedAt = now
	}
	if total.Unrepaired > l.total.Unrepaired {
		l.lostAt = now
	}
	l.total = total
}

// Standing describes the stream, but for its players.
func (f *Flow) Standing(now time.Time) Standing {
	in, env := f.in, f.env
	st := Standing{Since: f.began, Media: env.Media, Source: env.Source, Mains: in.mains(), Total: in.losses.total, StreamReport: protocol.StreamReport{
		Stream: f.name, Rate: env.Rate(), Packets: int64(env.Log.Order()), ReceivedBytes: env.Received, RelayedBytes: env.Relayed,
		Dish: in.losses.Count(merge.Dish), Socket: in.losses.Count(merge.Socket),
		Path: in.losses.Count(merge.Path), Congestion: in.losses.Count(merge.Congestion),
	}}
	var main link.Report
	for _, u := range in.upstreams {
		switch report := u.Report(now); {
		case !report.Open:
		case u.plan == in.supply.Main():
			main, st.Main = report, u.PeerName
		case u.plan.Role() == protocol.Backup && report.Alive:
			st.Backup = u.PeerName
		}
	}
	st.RTT, st.Jitter, st.Loss = main.Path.RTT, main.Path.Jitter, main.Path.Loss
	st.Thinning = main.Relayer.Thinning
	if st.Thinning == "" && in.supply.Thinned() {
		st.Thinning = protocol.ThinPictures
	}
	st.Health = in.health(&main, st.Thinning != "", now)
	if st.Health == protocol.Narrow || st.Thinning != "" {
		st.Rate = max(st.Rate, main.Relayer.Rate)
	}
	return st
}

// health blames a narrow link on the relayer where that says that it is at its limit.
func (in *intake) health(main *link.Report, thinned bool, now time.Time) protocol.Health {
	lost := now.Sub(in.losses.lostAt) < healthMemory
	switch {
	case now.Sub(in.env.Log.Newest()) > offAir && (!thinned || now.Sub(main.Relayer.Fresh) > offAir+link.StatusEvery):
		return protocol.Silent
	case (thinned || lost && main.Path.Narrow) && !main.Relayer.Busy:
		return protocol.Narrow
	case thinned || lost || in.supply.Degraded(now):
		return protocol.Degraded
	case now.Sub(in.losses.repairedAt) < healthMemory:
		return protocol.Repairing
	}
	return protocol.Healthy
}

func (in *intake) mains() (mains []Main) {
	for _, u := range in.upstreams {
		if u.plan.Role() == protocol.Main && u.plan.Open {
			mains = append(mains, Main{u.PeerName, u.plan.Share()})
		}
	}
	return mains
}

// Link returns a session's state.
func (f *Flow) Link(id protocol.SessionID) (Link, bool) {
	var l Link
	if u := f.in.find(id); u != nil {
		l = Link{u.State(), u.PeerName}
		l.Role, l.Share = u.plan.Role(), u.plan.Share()%protocol.WholeShare
	} else if s := f.out.byID[id]; s != nil {
		l = Link{s.State(), s.PeerName}
		l.Role = s.Role
	}
	l.Stream = f.name
	return l, l.Session != 0
}

// Links returns the state of every session.
func (f *Flow) Links() (links []Link) {
	add := func(id protocol.SessionID) {
		l, _ := f.Link(id)
		links = append(links, l)
	}
	for _, u := range f.in.upstreams {
		add(u.ID)
	}
	for _, s := range f.out.senders {
		add(s.ID)
	}
	return links
}

// Load returns the number of hosts being fed, and about the rate sent to them.
func (f *Flow) Load() (hosts int, rate protocol.Rate) {
	for _, s := range f.out.senders {
		rate += s.Load()
	}
	return f.env.Fed, rate
}
