package peer

import (
	"time"

	"charms/peer/internal/fault"
	"charms/peer/internal/relay"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// publisher is the node as its sources see it.
type publisher struct{ *node }

func (n publisher) Publish(name protocol.StreamName, media protocol.Media) (stream.Publication, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	in, err := n.interestIn(name)
	if err != nil {
		return nil, err
	}
	p, err := n.engine.Publish(name, media)
	if err != nil {
		return nil, err
	}
	n.log.Info("offering a stream", "stream", name, "tracks", len(media.Tracks))
	in.published, in.refusal, in.judge = true, nil, newJudge(media)
	n.review(time.Now())
	n.announce()
	return &publication{p, n.node, name, in.judge}, nil
}

// publication also judges what a source brings, and tells the server when its stream ends.
type publication struct {
	*relay.Publication
	node  *node
	name  protocol.StreamName
	judge *judge
}

func (p *publication) Write(packets []stream.Heard) {
	p.Publication.Write(packets)
	p.judge.with(func(j *fault.Judge) {
		for i := range packets {
			j.Take(&packets[i].Packet)
		}
	})
}

func (p *publication) Describe(media protocol.Media) {
	p.Publication.Describe(media)
	p.judge.with(func(j *fault.Judge) { j.Describe(media) })
}

func (p *publication) Close() {
	n := p.node
	n.mu.Lock()
	defer n.mu.Unlock()
	if !p.Publication.Close() {
		return
	}
	in := n.streams[p.name]
	in.published, in.offered, in.refusal, in.judge = false, nil, nil, nil
	n.send(&protocol.Withdraw{Stream: p.name})
}
