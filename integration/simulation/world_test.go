// Package simulation drives the server's real matching and the peers' real media
// state machines from one goroutine and one seed, so that a run that fails does so every time.
package simulation

import (
	"container/heap"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"time"

	"charms/internal/replay"
	"charms/protocol"
	_ "charms/server/matchtest"
)

var epoch = time.Date(2030, 1, 1, 9, 0, 0, 0, time.UTC)

// world is the clock, the server and the nodes of one run.
type world struct {
	rand  *rand.Rand
	keys  *rand.ChaCha8
	now   time.Time
	todo  agenda
	nodes []*node

	// server is nil while it is down.
	server   replay.Server
	settleAt time.Time

	// trace is nil unless the run is being looked into.
	trace    func(line string)
	problems []string
	// digest sums up every packet that was played and when.
	digest uint64
}

func newWorld(seed uint64) *world {
	var key [32]byte
	binary.BigEndian.PutUint64(key[:], seed)
	return &world{rand: rand.New(rand.NewPCG(seed, 1)), keys: rand.NewChaCha8(key), now: epoch}
}

func (w *world) note(format string, args ...any) {
	if w.trace != nil {
		w.trace(fmt.Sprintf("%7.3f ", w.now.Sub(epoch).Seconds()) + fmt.Sprintf(format, args...))
	}
}

func (w *world) fail(format string, args ...any) {
	const most = 4
	if w.note("PROBLEM: "+format, args...); len(w.problems) < most {
		w.problems = append(w.problems, fmt.Sprintf("at %.3f s, ", w.now.Sub(epoch).Seconds())+fmt.Sprintf(format, args...))
	}
}

func (w *world) between(least, most time.Duration) time.Duration {
	return least + time.Duration(w.rand.Int64N(int64(most-least)))
}

func (w *world) oneIn(n int) bool { return w.rand.IntN(n) == 0 }

type job struct {
	at    time.Duration
	order int
	do    func()
}

type agenda struct {
	jobs  []*job
	added int
}

func (a *agenda) Len() int      { return len(a.jobs) }
func (a *agenda) Swap(i, j int) { a.jobs[i], a.jobs[j] = a.jobs[j], a.jobs[i] }
func (a *agenda) Push(x any)    { a.jobs = append(a.jobs, x.(*job)) }

func (a *agenda) Less(i, j int) bool {
	x, y := a.jobs[i], a.jobs[j]
	return x.at < y.at || x.at == y.at && x.order < y.order
}

func (a *agenda) Pop() any {
	last := a.jobs[len(a.jobs)-1]
	a.jobs = a.jobs[:len(a.jobs)-1]
	return last
}

func (w *world) after(d time.Duration, do func()) {
	w.todo.added++
	heap.Push(&w.todo, &job{w.now.Sub(epoch) + max(d, 0), w.todo.added, do})
}

func (w *world) every(d time.Duration, do func()) {
	w.after(d, func() {
		do()
		w.every(d, do)
	})
}

// run lets time pass.
func (w *world) run(d time.Duration) {
	const mostAtOnce = 100_000
	end := w.now.Sub(epoch) + d
	for atOnce := 0; w.todo.Len() > 0 && w.todo.jobs[0].at <= end; atOnce++ {
		next := heap.Pop(&w.todo).(*job)
		if at := epoch.Add(next.at); at.After(w.now) {
			w.now, atOnce = at, 0
		} else if atOnce == mostAtOnce {
			w.fail("time stands still, since something is due over and over")
			w.todo.jobs = nil
		}
		next.do()
	}
	w.now = epoch.Add(end)
}

// startServer starts a server that knows nothing but the members. The nodes that run find it within two seconds.
func (w *world) startServer() {
	config := replay.ServerConfig{
		UplinkShare: 0.8, Rand: w.keys,
		Send: func(to protocol.NodeID, body protocol.Body) { w.nodes[to-1].deliver(body) },
		Ping: func(id protocol.NodeID) { w.nodes[id-1].deliver(nil) },
	}
	for _, n := range w.nodes {
		if config.Members = append(config.Members, n.Member); n.peer != nil {
			w.after(w.between(100*time.Millisecond, 2*time.Second), func() { n.do(n.connect) })
		}
	}
	w.note("the server starts")
	w.server, w.settleAt = replay.NewServer(config, w.now), time.Time{}
}

func (w *world) stopServer() {
	w.note("FAULT: the server dies")
	w.server = nil
	for _, n := range w.nodes {
		n.hangUp()
	}
}

// settle follows each event at the server.
func (w *world) settle() {
	server := w.server
	if next := server.Settle(w.now); w.settleAt.IsZero() || next.Before(w.settleAt) {
		w.settleAt = next
		w.after(next.Sub(w.now), func() {
			if w.server == server && w.settleAt.Equal(next) {
				w.settleAt = time.Time{}
				w.settle()
			}
		})
	}
	if err := server.Check(); err != nil {
		w.fail("the server's graph is broken: %v", err)
	}
}
