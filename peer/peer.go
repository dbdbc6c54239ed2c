// Package peer runs a relayer or a host. The two are one program: a relayer
// takes a stream from a source of its own, a host from other peers, and both
// pass it on and serve players.
//
//	server ◄── control ──► node ◄── events ── mesh (sockets, punching)
//	                        │                  │ datagrams
//	sources ──────────────► relay engine ◄─────┘
//	                        │
//	                        └─► --out, RTSP, the page
//
// What a release has exported here keeps working in every later one. Structs
// may gain fields, so name the fields in a literal. A Network field is for this
// module's tests: leave it nil.
package peer

import (
	"context"
	"time"

	"golang.org/x/sync/errgroup"

	"charms/internal/watchdog"
	"charms/internal/when"
	"charms/protocol"
)

const (
	// handOver is the longest that a stopping peer goes on feeding its hosts.
	handOver = 5 * time.Second
	// handOverPoll is how often it looks whether they have all moved.
	handOverPoll = 20 * time.Millisecond
)

// Run runs a peer until ctx ends. It then hands its hosts over to other
// relayers, which takes at most five seconds, and returns nil. It returns an
// error if it cannot start, or if the server refuses it for good.
func Run(ctx context.Context, config Config) error {
	n, err := newNode(config)
	if err != nil {
		return err
	}
	defer n.close()
	return n.serve(ctx)
}

// serve is all that a relayer or a host does.
func (n *node) serve(ctx context.Context) error {
	past := n.openPast()
	services, err := n.openServices()
	if err != nil {
		return err
	}
	return n.run(ctx, append(append(past, services...), n.openBrowsers(), n.keepHouse, n.keepMeasuring, n.keepLocating, n.watchClock, n.watchForHangs, n.answerNetcheck, n.identity.keepSaving)...)
}

// task is a part of a peer that works until its context ends. Its error ends the peer.
type task func(context.Context) error

// run works until ctx ends or a task fails.
func (n *node) run(ctx context.Context, tasks ...task) error {
	if err := n.openMesh(); err != nil {
		return err
	}
	// Media outlives ctx by the hand-over, and the sockets outlive the media by
	// the time it takes to say goodbye on each link.
	media, stopMedia := context.WithCancel(context.WithoutCancel(ctx))
	defer stopMedia()
	sockets, closeSockets := context.WithCancel(context.WithoutCancel(ctx))
	defer closeSockets()
	group, media := errgroup.WithContext(media)
	n.life, n.jobs = media, group
	group.Go(func() error { return n.mesh.Run(sockets) })
	group.Go(func() error {
		defer closeSockets()
		n.engine.Run(media)
		return nil
	})
	for _, t := range append(tasks, n.stayConnected, n.followEngine) {
		group.Go(func() error { return t(media) })
	}
	select {
	case <-ctx.Done():
		n.leave(media)
	case <-media.Done():
	}
	stopMedia()
	var err error
	watchdog.Await(ctx, "the stopping of the peer", func() { err = group.Wait() })
	return err
}

// leave waits for this node's hosts to move.
func (n *node) leave(ctx context.Context) {
	n.mu.Lock()
	n.leaving = true
	n.send(&protocol.Leave{})
	n.mu.Unlock()
	n.engine.Leave()
	hosts, _ := n.engine.Load()
	if hosts == 0 {
		return
	}
	n.log.Info("stopping, once the hosts have moved to other relayers", "hosts", hosts)
	ctx, cancel := context.WithTimeout(ctx, handOver)
	defer cancel()
	for hosts > 0 && when.Sleep(ctx, handOverPoll) == nil {
		hosts, _ = n.engine.Load()
	}
	if hosts > 0 {
		n.log.Warn("some hosts found no other relayer, and now lose the stream", "hosts", hosts)
	}
}

// nudge puts a token in a channel of one place, unless it has one.
func nudge(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
