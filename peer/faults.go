package peer

import (
	"errors"
	"sync"
	"time"

	"charms/internal/contain"
	"charms/internal/when"
	"charms/peer/internal/fault"
	"charms/peer/internal/relay"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// judgeEvery has a host judge its packets in batches, and not wake for each.
const judgeEvery = 250 * time.Millisecond

// judge finds the faults of a dish's own source, or of the stream that a host gets. It is safe for concurrent use.
type judge struct {
	mu    sync.Mutex
	judge *fault.Judge
}

func newJudge(media protocol.Media) *judge { return &judge{judge: fault.NewJudge(media)} }

func (j *judge) with(use func(*fault.Judge)) {
	j.mu.Lock()
	defer j.mu.Unlock()
	use(j.judge)
}

// noteFault brings a stream's verdict up to date, and logs a change.
func (n *node) noteFault(in *interest, s *relay.Standing, now time.Time) {
	if in.judge == nil && !s.Source && s.Packets > 0 && n.life.Err() == nil {
		n.judgeReceived(in, s.Stream)
	}
	var verdict fault.Verdict
	// A thinned stream lacks pictures on purpose, and a rehearsal never has any.
	if in.judge != nil && s.Thinning == "" && !s.Stream.IsRehearsal() {
		in.judge.with(func(j *fault.Judge) { verdict = j.Verdict(now) })
	}
	switch {
	case verdict.Fault == in.verdict.Fault:
	case verdict.Fault != "":
		n.log.Warn(string(verdict.Fault), "stream", s.Stream)
	case s.Health != protocol.Silent && s.Thinning == "":
		n.log.Info("the source's fault has ended", "stream", s.Stream)
	}
	in.verdict = verdict
}

// judgeReceived judges a stream for as long as the node holds it.
func (n *node) judgeReceived(in *interest, name protocol.StreamName) {
	reader := n.engine.Follow(name, stream.LastKeyframe)
	if reader == nil {
		return
	}
	j := newJudge(reader.Media())
	in.judge = j
	n.jobs.Go(func() error {
		defer reader.Close()
		err := contain.Run(n.log, "the check of a stream's content", func() error { return n.feedJudge(j, reader) })
		n.mu.Lock()
		defer n.mu.Unlock()
		if in.judge == j && errors.Is(err, stream.ErrEnded) {
			in.judge = nil
		}
		return nil
	})
}

func (n *node) feedJudge(j *judge, reader stream.Reader) error {
	for {
		packets, err := reader.Read(n.life)
		if err != nil {
			return err
		}
		j.with(func(j *fault.Judge) {
			for i := range packets {
				j.Take(&packets[i])
			}
		})
		if time.Since(packets[len(packets)-1].At) < judgeEvery {
			_ = when.Sleep(n.life, judgeEvery) // the next Read ends with the node
		}
	}
}
