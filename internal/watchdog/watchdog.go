// Package watchdog has a program that hangs restarted. Its parts register
// checks, and the service manager hears from it only while they all return.
//
// A check takes the locks, and passes through the goroutines, that every stream
// needs. It must not depend on the network or the database: a restart mends neither.
package watchdog

import (
	"context"
	"fmt"
	"maps"
	"net"
	"os"
	"slices"
	"strconv"
	"sync"
	"time"

	"charms/internal/when"
)

// looks is how often the checks run within the limit. Time is counted in looks,
// so a machine that was paused or asleep has not hung.
const looks = 4

// Dog watches one program.
type Dog struct {
	limit time.Duration
	// alive tells the service manager; hung ends the program.
	alive func()
	hung  func(part string)

	mu     sync.Mutex
	checks map[*check]bool
	// running names the check that has not returned yet.
	running string
}

type check struct {
	part string
	run  func()
}

// New returns a Dog that crashes the program once a check has taken limit.
func New(limit time.Duration) *Dog {
	return &Dog{limit: limit, alive: func() {}, checks: map[*check]bool{}, hung: func(part string) {
		panic(fmt.Sprintf("watchdog: %s has hung for %v", part, limit))
	}}
}

// FromEnvironment returns the Dog that systemd's variables ask for, or nil.
// Other service managers can set WATCHDOG_USEC alone.
func FromEnvironment() *Dog {
	micros, _ := strconv.ParseInt(os.Getenv("WATCHDOG_USEC"), 10, 64)
	if pid := os.Getenv("WATCHDOG_PID"); micros <= 0 || pid != "" && pid != strconv.Itoa(os.Getpid()) {
		return nil
	}
	d := New(time.Duration(micros) * time.Microsecond)
	if socket := os.Getenv("NOTIFY_SOCKET"); socket != "" {
		d.alive = func() { notify(socket, "WATCHDOG=1") }
	}
	return d
}

// notify is sd_notify. If it fails, systemd restarts the program and says why.
func notify(socket, state string) {
	if conn, err := net.Dial("unixgram", socket); err == nil {
		_, _ = conn.Write([]byte(state))
		_ = conn.Close()
	}
}

type contextKey struct{}

// Start watches until ctx ends. The result carries the Dog to Watch. A nil Dog does nothing.
func (d *Dog) Start(ctx context.Context) context.Context {
	if d == nil {
		return ctx
	}
	go d.run(ctx)
	return context.WithValue(ctx, contextKey{}, d)
}

// Watch adds a check for as long as ctx lasts, if ctx carries a Dog.
func Watch(ctx context.Context, part string, run func()) {
	d, ok := ctx.Value(contextKey{}).(*Dog)
	if !ok {
		return
	}
	c := &check{part, run}
	d.locked(func() { d.checks[c] = true })
	context.AfterFunc(ctx, func() { d.locked(func() { delete(d.checks, c) }) })
}

// Await calls wait, which must return within the limit. It is for the end of a
// part, whose own checks have gone with its context.
func Await(ctx context.Context, part string, wait func()) {
	waiting, done := context.WithCancel(context.WithoutCancel(ctx))
	defer done()
	Watch(waiting, part, func() { <-waiting.Done() })
	wait()
}

func (d *Dog) locked(f func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	f()
}

func (d *Dog) run(ctx context.Context) {
	for missed := 0; ; {
		var stuck string
		d.locked(func() { stuck = d.running })
		if stuck == "" {
			missed = 0
			go d.checkAll()
		} else if missed++; missed >= looks {
			d.hung(stuck)
			return
		}
		if when.Sleep(ctx, d.limit/looks) != nil {
			return
		}
	}
}

func (d *Dog) checkAll() {
	var checks []*check
	d.locked(func() { checks = slices.Collect(maps.Keys(d.checks)) })
	for _, c := range checks {
		d.locked(func() { d.running = c.part })
		c.run()
	}
	d.locked(func() { d.running = "" })
	d.alive()
}
