package flow

import (
	"math"
	"slices"
	"time"

	"charms/internal/when"
	"charms/peer/internal/buffer"
	"charms/peer/internal/link"
	"charms/peer/internal/merge"
	"charms/peer/internal/stream"
	"charms/peer/internal/supply"
	"charms/protocol"
)

const (
	// maxUpstreams is room for sixteen mains, those that replace them, and backups.
	maxUpstreams = 48
	// dishStarved is the pause after which a dish is taken to have faded.
	dishStarved = 110 * time.Millisecond
)

// intake is a stream's upstream side. It passes the links' reports to the
// supply, and its selections back.
type intake struct {
	env       *link.Env
	lanes     []*merge.Lane
	losses    losses
	supply    *supply.Supply
	upstreams []upstream
	// dish is set where the node has its own source.
	dish *dish
	// lineage is scratch space for the Env's.
	lineage []protocol.NodeID
	next    time.Time
}

// upstream is a link from a relayer, and its place in the supply.
type upstream struct {
	*link.Receiver
	plan *supply.Link
}

// dish is a stream's own source.
type dish struct {
	plan   *supply.Link
	inputs []*merge.Input
	// heard holds what the source itself brought, gaps and all. Other dishes
	// fill from it and not from the merged log, which may be waiting for them.
	heard *buffer.Log
	faded time.Time
}

func newIntake(env *link.Env, now time.Time) *intake {
	in := &intake{env: env, supply: supply.New(env.Latency)}
	for lane := range env.Log.Lanes() {
		in.lanes = append(in.lanes, merge.NewLane(lane, env.Log, &in.losses.Tally))
	}
	if env.Source {
		in.dish = &dish{plan: in.supply.AddSource(), heard: newLog(env.Media)}
		for _, lane := range in.lanes {
			in.dish.inputs = append(in.dish.inputs, lane.Attach(merge.Upstream{Mask: stream.All, Forward: true, Skew: new(merge.Skew)}, now))
		}
	}
	return in
}

func (in *intake) open(session *protocol.Session) error {
	receiver, err := link.NewReceiver(in.env, session, in.lanes)
	if err == nil {
		in.upstreams = append(in.upstreams, upstream{receiver, in.supply.Add(session)})
	}
	return err
}

func (in *intake) find(id protocol.SessionID) *upstream {
	for i := range in.upstreams {
		if in.upstreams[i].ID == id {
			return &in.upstreams[i]
		}
	}
	return nil
}

func (in *intake) close(id protocol.SessionID, now time.Time) {
	if u := in.find(id); u != nil {
		u.Stop()
		in.supply.Remove(u.plan, now)
		in.upstreams = slices.DeleteFunc(in.upstreams, func(u upstream) bool { return u.ID == id })
	}
}

func (in *intake) write(packets []stream.Heard, now time.Time) {
	for i := range packets {
		p := &packets[i]
		if p.Lane >= in.env.Log.Lanes() || len(p.Data) > math.MaxUint16 || len(p.Stuffing) > stream.MaxStuffing {
			continue
		}
		in.dish.heard.Append(p.Lane, buffer.Entry{Data: p.Data, Stuffing: p.Stuffing, ID: p.ID, Flags: merge.Flags(p), At: now, Due: merge.Due(p, now)})
		in.dish.inputs[p.Lane].Push(p, now)
		in.env.Received += int64(len(p.Data))
		if p.Missing > 0 {
			in.dish.faded = now
		}
	}
}

// order grows whenever there is something new to send.
func (in *intake) order() uint64 {
	if in.dish != nil {
		return in.env.Log.Order() + in.dish.heard.Order()
	}
	return in.env.Log.Order()
}

func (in *intake) step(now time.Time) {
	in.next = time.Time{}
	in.report(now)
	in.advance(now)
	in.losses.note(now)
	facts := supply.Stream{Newest: in.env.Log.Newest(), Lost: in.losses.lostAt}
	facts.Opening = link.Opens(in.env.Log, now) || slices.ContainsFunc(in.lanes, (*merge.Lane).Opens)
	if len(in.env.Lineage) > 0 {
		facts.Dish = in.env.Lineage[0]
	}
	if in.dish != nil {
		facts.Fading = in.dish.faded
	}
	in.supply.Step(facts, now)
	in.play(now)
	for _, u := range in.upstreams {
		u.Hurry = in.supply.Troubled(now)
		u.Tick(now)
		in.next = when.Sooner(in.next, when.Sooner(u.Next(), u.plan.Next()))
	}
	if len(in.upstreams) > 0 {
		in.next = when.Sooner(in.next, in.supply.Next())
	}
}

func (in *intake) report(now time.Time) {
	for _, u := range in.upstreams {
		u.plan.Report = u.Report(now)
	}
	if in.dish != nil && len(in.upstreams) > 0 {
		in.dish.plan.Hunger = in.env.Hunger(in.dish.inputs, dishStarved, false, now)
		in.next = when.Sooner(in.next, in.dish.plan.Next())
	}
}

// play has each link play what the supply says.
func (in *intake) play(now time.Time) {
	for _, u := range in.upstreams {
		u.Select(in.supply.Selection(u.plan, now), now)
	}
}

// advance merges what the upstreams have brought.
func (in *intake) advance(now time.Time) {
	terms := in.supply.Terms(now)
	for _, lane := range in.lanes {
		outcome := lane.Advance(now, terms)
		if outcome.Help {
			in.supply.CallHelp(outcome.Dish, now)
			in.play(now)
			in.report(now)
			terms = in.supply.Terms(now)
		}
		in.next = when.Sooner(in.next, outcome.Wake)
	}
}

// trace works out through which nodes the stream comes, and reports whether that has changed.
func (in *intake) trace() bool {
	lineage, main := in.lineage[:0], in.supply.Main()
	for _, first := range [...]bool{true, false} {
		for _, u := range in.upstreams {
			if u.plan.Role() != protocol.Main || u.plan.Relayer.Loops || (u.plan == main) != first {
				continue
			}
			for _, node := range u.Lineage() {
				if !slices.Contains(lineage, node) {
					lineage = append(lineage, node)
				}
			}
		}
	}
	in.lineage = append(lineage, in.env.Self)
	if slices.Equal(in.lineage, in.env.Lineage) {
		return false
	}
	in.env.Lineage = slices.Clone(in.lineage)
	return true
}
