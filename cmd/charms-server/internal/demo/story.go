package demo

import (
	"context"
	"fmt"
	"io"
	"strings"
	"time"

	"charms/internal/when"
)

const (
	// killAfter counts from when every host plays, and leaves time for the backups to open.
	killAfter = 4 * time.Second
	// verdictAfter outlasts the longest wait for a missing packet.
	verdictAfter = 3 * time.Second
	countEvery   = 2 * time.Second
	// interlude leaves time to look at the portal.
	interlude = 15 * time.Second
	// silentAfter is when a host is said to receive nothing.
	silentAfter = 2 * time.Second
)

// story prints what happens, with the time since it began.
type story struct {
	out   io.Writer
	began time.Time
	hosts []*host
}

// tell kills the busiest relayer and starts it again, over and over, so that
// whoever has opened the portal by then can watch the hosts move. After the
// first death a host comes late. The peers that it starts run until life ends.
func (o *overlay) tell(ctx, life context.Context, out io.Writer) error {
	o.introduce(out)
	s := story{out: out, began: time.Now(), hosts: o.hosts}
	s.say("waiting for the first packets")
	deaths := 0
	for going := s.awaitAll(ctx) && s.watch(ctx, killAfter, countEvery); going; {
		i, ok := o.busiest(ctx)
		if !ok {
			break
		}
		victim := o.relayers[i]
		victim.plug.pull()
		victim.stop()
		deaths++
		s.say("killed %s, the busiest relayer, without warning", victim.name)
		if !s.watch(ctx, verdictAfter, time.Second) {
			break
		}
		s.say("all hosts, from the start and through %s's death: %s", victim.name, s.total())
		if deaths == 1 {
			if err := o.comeLate(ctx, life, s); err != nil {
				return err
			}
		}
		if ctx.Err() != nil {
			break
		}
		s.say("the lecture goes on; Ctrl-C ends the demo")
		if !s.watch(ctx, interlude, interlude) {
			break
		}
		<-victim.gone
		if err := o.startRelayer(life, i); err != nil {
			return err
		}
		s.say("started %s again; the next relayer dies in %v", victim.name, interlude+time.Second)
		going = s.watch(ctx, interlude, interlude)
	}
	return s.conclude(deaths)
}

func (o *overlay) introduce(out io.Writer) {
	carriage := "multicast to " + o.satellite.to[0].String() + " on " + o.satellite.multicastOn
	if o.satellite.multicastOn == "" {
		carriage = "sent to each relayer, since this system has no multicast on loopback"
	}
	fmt.Fprintf(out, `A server, %d relayers and %d hosts are running on this machine.
The test clip is %s.

  Watch in a browser:  http://%s/
  or in a player:      vlc rtsp://%s/%s
  See the tree:        http://%s/stream?stream=%s#token=%s

`, relayers, hosts, carriage, o.page, o.rtsp, stream, o.server.Portal, stream, string(o.server.AdminToken))
}

// busiest finds the relayer that sends most in the next second, unless ctx ends first.
func (o *overlay) busiest(ctx context.Context) (index int, ok bool) {
	for _, r := range o.relayers {
		r.plug.sent.Store(0)
	}
	ok = when.Sleep(ctx, time.Second) == nil
	for i, r := range o.relayers {
		if r.plug.sent.Load() > o.relayers[index].plug.sent.Load() {
			index = i
		}
	}
	return index, ok
}

func (s story) say(format string, args ...any) {
	fmt.Fprintf(s.out, "%5.1f s  %s\n", time.Since(s.began).Seconds(), fmt.Sprintf(format, args...))
}

// awaitAll reports whether every host began to play before ctx ended.
func (s story) awaitAll(ctx context.Context) bool {
	for _, h := range s.hosts {
		select {
		case <-h.sink.playing:
			s.say("%s is receiving the lecture", h.name)
		case <-ctx.Done():
			return false
		}
	}
	return true
}

// watch prints the counts at intervals, and reports whether the time ran out before ctx.
func (s story) watch(ctx context.Context, length, interval time.Duration) bool {
	for ; length > 0; length -= interval {
		if when.Sleep(ctx, min(interval, length)) != nil {
			return false
		}
		parts := make([]string, len(s.hosts))
		for i, h := range s.hosts {
			c := h.sink.counts(time.Now())
			parts[i] = fmt.Sprintf("%s %d packets, %d lost", h.name, c.packets, c.lost)
		}
		s.say("%s", strings.Join(parts, " | "))
	}
	return true
}

func (s story) total() counts {
	var sum counts
	for _, h := range s.hosts {
		sum = sum.plus(h.sink.counts(time.Now()))
	}
	return sum
}

func (s story) conclude(deaths int) error {
	fmt.Fprintf(s.out, "\nResult (relayers killed on the way: %d)\n", deaths)
	var unserved []string
	for _, h := range s.hosts {
		c := h.sink.counts(time.Now())
		fmt.Fprintf(s.out, "  %s: %s\n", h.name, c)
		if c.packets == 0 || c.silence > silentAfter {
			unserved = append(unserved, h.name)
		}
	}
	if len(unserved) > 0 {
		return fmt.Errorf("at the end, no stream was reaching %s: run it for longer, or with --log-level debug",
			strings.Join(unserved, ", "))
	}
	return nil
}
