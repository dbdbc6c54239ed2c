package archive

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"golang.org/x/sync/errgroup"

	"charms/internal/contain"
	"charms/internal/netio"
	"charms/peer/internal/envelope"
	"charms/peer/internal/fetch"
	"charms/peer/internal/mesh"
	"charms/peer/internal/tape"
	"charms/protocol"
)

// maxLinks is above what the server gives a node.
const maxLinks = 32

// link is a session for the past, at either end.
type link struct {
	*fetch.Link
	id    protocol.SessionID
	peer  protocol.NodeID
	name  string
	entry *entry
	tape  tape.Name
	// serves is set at the holder's end.
	serves bool
	end    context.CancelFunc

	// open is set once it has a route. busy counts the slots on their way over
	// it, and worked is when it last had any to fetch.
	open   bool
	busy   int
	worked time.Time
}

// Receive takes those datagrams that are of links for the past. It costs next to nothing while there are none.
func (k *Keeper) Receive(batch []netio.Datagram) {
	links := k.routing.Load()
	if links == nil {
		return
	}
	for i := range batch {
		id, _ := envelope.Session(batch[i].Data)
		if l := (*links)[id]; l != nil {
			l.Receive(&batch[i])
		}
	}
}

// Routed takes the mesh's routes for a session, if that is for the past.
func (k *Keeper) Routed(id protocol.SessionID, routes mesh.Routes) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if l := k.links[id]; l != nil {
		if !l.open {
			k.log.Debug("a link for a recording is open", "recording", l.entry.ID, "peer", l.name, "path", routes.Path)
		}
		l.open = true
		l.Route(routes)
	}
}

// Failed ends a session that did not open, if it is for the past.
func (k *Keeper) Failed(id protocol.SessionID, reason error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if l := k.links[id]; l != nil {
		k.drop(l, reason.Error())
	}
}

func (k *Keeper) open(m *protocol.FetchSession) {
	s, e := &m.Session, k.catalog.find(m.Recording)
	wire, err := fetch.NewLink(s, k.config.Uplink)
	switch {
	case k.send == nil || k.life.Err() != nil || k.links[s.ID] != nil:
		return
	case e == nil || e.Stream != s.Stream:
		err = errors.New("this node does not know that recording")
	case len(k.links) >= maxLinks:
		err = errors.New("this node has too many links for recordings")
	}
	if err != nil {
		k.send(&protocol.Close{Session: s.ID, Reason: err.Error()})
		return
	}
	ctx, end := context.WithCancel(k.life)
	l := &link{
		Link: wire, id: s.ID, peer: s.Peer, name: s.PeerName, entry: e, tape: tape.NameOf(e.Recording),
		serves: s.Side == protocol.SideRelayer, end: end, worked: time.Now(),
	}
	work := k.serve
	if !l.serves {
		work = k.download
		e.job.sources++
	}
	k.links[l.id] = l
	k.publishLinks()
	k.mesh.Open(s)
	k.workers.Go(func() {
		err := contain.Run(k.log, "a link for a recording", func() error { return work(ctx, l) })
		k.Failed(l.id, err)
	})
}

func (k *Keeper) publishLinks() {
	if links := maps.Clone(k.links); len(links) > 0 {
		k.routing.Store(&links)
	} else {
		k.routing.Store(nil)
	}
}

// drop ends a link, and tells the other end by way of the server.
func (k *Keeper) drop(l *link, reason string) {
	k.log.Debug("a link for a recording has ended", "recording", l.entry.ID, "peer", l.name, "reason", cmp.Or(reason, "all is fetched"))
	delete(k.links, l.id)
	k.publishLinks()
	l.end()
	if k.mesh.Close(l.id); !l.serves {
		l.entry.job.sources--
	}
	if k.send != nil {
		k.send(&protocol.Close{Session: l.id, Reason: reason})
	}
	k.announce()
}

func (k *Keeper) closeLinks(e *entry, reason string) {
	for _, l := range k.links {
		if l.entry == e {
			k.drop(l, reason)
		}
	}
}

func (k *Keeper) serve(ctx context.Context, l *link) error {
	return fetch.Serve(ctx, l.Link, func(item fetch.Item) ([]byte, error) { return k.store.Excerpt(l.tape, tape.Slot(item)) })
}

// download takes slots from a holder until the link is dropped or fails.
func (k *Keeper) download(ctx context.Context, l *link) error {
	client := fetch.NewClient(l.Link, k.lineState)
	if err := client.Await(ctx); err != nil {
		return err
	}
	group, ctx := errgroup.WithContext(ctx)
	start := func(work func() error) {
		group.Go(func() error { return contain.Run(k.log, "the fetching of a recording", work) })
	}
	start(func() error { return client.Run(ctx) })
	for range fetch.Readers {
		start(func() error {
			for {
				slot, kept, err := k.claim(ctx, l)
				if err != nil {
					return err
				}
				if err = k.release(l, slot, k.take(ctx, client, l.tape, slot, kept)); err != nil {
					return err
				}
			}
		})
	}
	return group.Wait()
}

// claim waits for a slot to fetch, and says as of when it is to count as kept.
// What the peer fetches unasked pushes out nothing newer.
func (k *Keeper) claim(ctx context.Context, l *link) (slot tape.Slot, kept protocol.Instant, err error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	e := l.entry
	for err = ctx.Err(); err == nil; err = k.sleep(ctx, lookEvery) {
		slot, ok, _ := k.next(e, l.peer)
		if !ok {
			continue
		}
		if e.job.taken == nil {
			e.job.taken = map[tape.Slot]bool{}
		}
		e.job.taken[slot] = true
		l.busy++
		if e.Wanted || len(e.job.cursors) > 0 {
			return slot, k.now(), nil
		}
		return slot, slot.Start(), nil
	}
	return 0, 0, err
}

// errDisk marks trouble of this node's own.
var errDisk = errors.New("it cannot be stored")

// take fetches what the tape lacks of a holder's slot.
func (k *Keeper) take(ctx context.Context, client *fetch.Client, name tape.Name, slot tape.Slot, kept protocol.Instant) error {
	file, err := client.Open(ctx, fetch.Item(slot))
	if err != nil {
		return err
	}
	size, err := tape.ListSize(file.Head)
	if err != nil {
		return err
	}
	list := file.Head[:min(size, len(file.Head))]
	rest, err := file.Read(ctx, func(yield func(int, int) bool) { yield(len(list), size-len(list)) })
	if err != nil {
		return err
	}
	offer, err := tape.ParseOffer(name, slot, append(list, rest...))
	if err != nil {
		return err
	}
	lacking, err := k.store.Lacking(offer)
	if err != nil {
		return fmt.Errorf("%w: %w", errDisk, err)
	}
	data, err := file.Read(ctx, lacking)
	if err != nil {
		return err
	}
	if err := k.store.Splice(offer, data, kept); err != nil {
		return fmt.Errorf("%w: %w", errDisk, err)
	}
	return nil
}

// release notes how the fetching of a slot went, and returns what ends the link.
func (k *Keeper) release(l *link, slot tape.Slot, err error) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	defer k.announce()
	e, j := l.entry, &l.entry.job
	delete(j.taken, slot)
	l.busy--
	switch {
	case errors.Is(err, fetch.ErrChanged):
		return nil
	case errors.Is(err, errDisk):
		k.log.Warn("the fetching of a recording has stopped", "stream", e.Stream, "recording", e.ID, "cause", err)
		e.Wanted, e.Abandoned, k.catalog.unsaved = false, true, true
		j.settle(slot)
		return nil
	case err != nil:
		return err
	}
	if j.compared == nil {
		j.compared = map[protocol.NodeID]map[tape.Slot]bool{}
	}
	if j.compared[l.peer] == nil {
		j.compared[l.peer] = map[tape.Slot]bool{}
	}
	j.compared[l.peer][slot] = true
	if e.doomed { // it was forbidden while the slot was on its way
		k.doomed = append(k.doomed, e.slots())
	}
	return nil
}
