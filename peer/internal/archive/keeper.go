// Package archive keeps the streams that pass through a peer, plays them back,
// and fetches what was missed from other peers.
//
//	stream.Reader ─► recorder ─┐              ┌─► replay ─► players
//	                           ├─► tape.Store ┤
//	holders ─► links ─► job ───┘              └─► links ─► other hosts
//
// The tapes know only streams and times. The catalog says which stretches of
// them are recordings, and is kept in step with the server's.
package archive

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"charms/internal/when"
	"charms/peer/internal/fetch"
	"charms/peer/internal/tape"
	"charms/peer/internal/timetable"
	"charms/peer/internal/uplink"
	"charms/protocol"
)

const (
	// lookEvery is how often the catalog and the jobs are looked over, while time alone can change them.
	lookEvery = time.Second
	// clockWait is how long recording waits for the server's time at the start.
	// The stream's buffer holds twice that.
	clockWait = 5 * time.Second
)

// Config sets up a Keeper.
type Config struct {
	// Dir is the folder of the recordings, and Limit the most bytes that they may take.
	Dir       string
	Limit     int64
	Timetable *timetable.Timetable
	Uplink    *uplink.Uplink
	Log       *slog.Logger
}

// Mesh opens and closes links, as a mesh.Mesh does.
type Mesh interface {
	Open(*protocol.Session)
	Close(protocol.SessionID)
}

// Keeper is a stream.Archive. It is safe for concurrent use, and only Replay
// and its Readers wait for the disk.
type Keeper struct {
	config Config
	log    *slog.Logger
	store  *tape.Store
	// life and workers own the recorders and the links.
	life    context.Context
	end     context.CancelFunc
	workers sync.WaitGroup
	// ready is closed once the tapes are loaded and the time is known.
	ready chan struct{}
	// chores holds a token while the disk may have work.
	chores chan struct{}
	line   atomic.Uint32 // a fetch.Line
	// routing is a copy of links for the sockets' readers, and nil while there are none.
	routing atomic.Pointer[map[protocol.SessionID]*link]

	// mu guards the rest, and is never held while waiting for the disk.
	mu      sync.Mutex
	loaded  bool
	catalog catalog
	// send is nil without a server that knows recordings; greeted is set once it was told all.
	send    func(protocol.Body)
	greeted bool
	mesh    Mesh
	// changed is closed and replaced when there may be something to do.
	changed   chan struct{}
	recorders map[protocol.StreamName]*recorder
	links     map[protocol.SessionID]*link
	// doomed are to be erased.
	doomed []tape.Range
}

// New returns a Keeper, which the caller must Run.
func New(config Config) *Keeper {
	k := &Keeper{
		config: config, log: config.Log, ready: make(chan struct{}), chores: make(chan struct{}, 1), changed: make(chan struct{}),
		recorders: map[protocol.StreamName]*recorder{}, links: map[protocol.SessionID]*link{},
	}
	k.life, k.end = context.WithCancel(context.Background())
	k.store = tape.New(tape.Config{Dir: config.Dir, Limit: config.Limit, Changed: k.tapeChanged, Log: config.Log})
	return k
}

// Run works until ctx ends. Trouble with the disk is logged, and ends nothing.
func (k *Keeper) Run(ctx context.Context) error {
	patience := time.After(clockWait)
	k.load(ctx)
	select {
	case <-k.config.Timetable.Known():
	case <-patience:
	case <-ctx.Done():
	}
	close(k.ready)
	k.workers.Go(k.doChores)
	for going := true; going; going = when.Sleep(ctx, lookEvery) == nil {
		k.mu.Lock()
		busy, changed := k.review(), k.changed
		k.mu.Unlock()
		if !busy {
			select {
			case <-changed:
			case <-ctx.Done():
			}
		}
	}
	k.mu.Lock()
	k.end() // under the lock, so that no worker starts after it
	k.mu.Unlock()
	k.workers.Wait()
	k.save()
	return nil
}

// SetLine says what live streams are doing to the node's line.
func (k *Keeper) SetLine(line fetch.Line) { k.line.Store(uint32(line)) }

func (k *Keeper) lineState() fetch.Line { return fetch.Line(k.line.Load()) }

func (k *Keeper) now() protocol.Instant { return k.config.Timetable.Instant(time.Now()) }

// announce wakes Run, the replays and the links.
func (k *Keeper) announce() {
	close(k.changed)
	k.changed = make(chan struct{})
}

// sleep waits for a change, with mu released.
func (k *Keeper) sleep(ctx context.Context, longest time.Duration) error {
	changed := k.changed
	k.mu.Unlock()
	defer k.mu.Lock()
	select {
	case <-changed:
	case <-time.After(longest):
	case <-ctx.Done():
	case <-k.life.Done():
		return context.Canceled
	}
	return ctx.Err()
}

func (k *Keeper) tapeChanged(name tape.Name, slot tape.Slot, evicted bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, e := range k.catalog.entries {
		if r := e.slots(); r.Has(slot) && r.Tape == name {
			if e.surveyed = (tape.Range{}); evicted && !e.Abandoned {
				// Fetching it again would only push out something newer, or its own start.
				e.Wanted, e.Abandoned, k.catalog.unsaved = false, true, true
			}
			e.Checked = e.Checked && !evicted
		}
	}
	k.announce()
}

// review takes every decision that is due, and reports whether more may fall due unannounced.
func (k *Keeper) review() (busy bool) {
	if !k.loaded {
		return false
	}
	now, table := k.now(), k.config.Timetable.Table()
	for _, e := range k.catalog.entries {
		k.refresh(e, table, now)
	}
	k.takeTurns()
	work := len(k.doomed) > 0
	for _, e := range k.catalog.entries {
		k.steer(e, now)
		work = work || e.needsShape()
		busy = busy || !e.over || e.job.sources > 0 || e.Listed && e.wished() || len(e.job.cursors) > 0
	}
	untold := k.report()
	k.catalog.prune()
	if work || k.catalog.unsaved {
		select {
		case k.chores <- struct{}{}:
		default:
		}
	}
	return busy || work || untold
}

// refresh brings what follows from an entry's facts up to date.
func (k *Keeper) refresh(e *entry, table protocol.Timetable, now protocol.Instant) {
	if r := e.slots(); e.surveyed != r {
		e.survey, e.surveyed = k.store.Survey(r), r
	}
	was := e.Marks
	if over := e.isOver(table, now); over != e.over {
		e.over, k.catalog.unsaved = over, true
		e.job.reconsider()
	}
	shape := e.shape()
	e.Checked = e.over && (e.Checked || shape == tape.Seamless && !e.survey.Holes || shape != 0 && shape == e.Best.Shape)
	e.Wanted = e.Wanted && !e.Checked
	k.catalog.unsaved = k.catalog.unsaved || e.Marks != was
}
