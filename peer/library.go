package peer

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"charms/peer/internal/relay"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// catalogAge is how long the server's list of streams is good, and how long a
// page waits for a new one.
const catalogAge = 2 * time.Second

// catalog is the server's list of streams.
type catalog struct {
	streams   []protocol.Listing
	at, asked time.Time
}

// library is the node as its players see it.
type library struct{ *node }

func (n library) List(ctx context.Context) []protocol.Listing {
	ctx, cancel := context.WithTimeout(ctx, catalogAge)
	defer cancel()
	var list []protocol.Listing
	_ = n.await(ctx, func() bool { // an old list is better than none
		list = slices.Clone(n.catalog.streams)
		fresh := time.Since(n.catalog.at) < catalogAge
		if !fresh && time.Since(n.catalog.asked) > catalogAge {
			n.catalog.asked = time.Now()
			n.send(&protocol.Browse{})
		}
		return fresh || n.conn == nil
	})
	for _, s := range n.engine.Standings() {
		listed := slices.ContainsFunc(list, func(l protocol.Listing) bool { return l.Name == s.Stream })
		if !listed && s.Health != protocol.Silent && !s.Stream.IsRehearsal() {
			list = append(list, protocol.Listing{Name: s.Stream, Title: s.Media.Title, Rate: s.Rate})
		}
	}
	slices.SortFunc(list, func(a, b protocol.Listing) int { return cmp.Compare(a.Name, b.Name) })
	return list
}

func (n library) Open(ctx context.Context, name protocol.StreamName, start stream.Start) (stream.Reader, error) {
	return n.open(ctx, name, start, n.engine.Read)
}

func (n library) open(ctx context.Context, name protocol.StreamName, start stream.Start, read func(protocol.StreamName, stream.Start) *relay.Reader) (stream.Reader, error) {
	if name.IsRehearsal() {
		return nil, errRehearsal
	}
	release, err := n.hold(name)
	if err != nil {
		return nil, err
	}
	var reader *relay.Reader
	var refusal error
	err = n.await(ctx, func() bool {
		if reader = read(name, start); reader == nil && n.streams[name].refusal != nil {
			refusal = n.streams[name].refusal
		}
		return reader != nil || refusal != nil
	})
	if err = cmp.Or(err, refusal); err != nil {
		release()
		return nil, err
	}
	return heldReader{reader, release}, nil
}

// hold keeps the node subscribed to a stream until release is called.
func (n *node) hold(name protocol.StreamName) (release func(), err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	in, err := n.interestIn(name)
	if err != nil {
		return nil, err
	}
	in.players++
	n.review(time.Now())
	return sync.OnceFunc(func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		in.players, in.left = in.players-1, time.Now()
	}), nil
}

type heldReader struct {
	*relay.Reader
	release func()
}

func (r heldReader) Close() {
	r.Reader.Close()
	r.release()
}

func (n library) Status(name protocol.StreamName) stream.Status {
	s := relay.Standing{StreamReport: protocol.StreamReport{Health: protocol.Silent}}
	for _, standing := range n.engine.Standings() {
		if standing.Stream == name {
			s = standing
		}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	in := cmp.Or(n.streams[name], &interest{})
	health := s.Health
	if in.verdict.Fault != "" && (health == protocol.Healthy || health == protocol.Repairing) {
		health = protocol.Degraded
	}
	return stream.Status{
		Health: health, Words: n.words(in, &s), CutOff: n.conn == nil || in.refusal != nil, Ended: in.ended(),
		Main: s.Main, Backup: s.Backup, Rate: s.Rate, RTT: s.RTT, Repaired: s.Total.Repaired, Lost: s.Total.Unrepaired,
	}
}
