package fetch

import (
	"context"
	"hash/crc32"
	"slices"
	"time"

	"charms/peer/internal/envelope"
	"charms/peer/internal/uplink"
)

// cached is one more than the items that a client reads at once.
const cached = Readers + 1

// loaded is an item as it was when first asked for.
type loaded struct {
	item     Item
	data     []byte
	checksum uint32
}

// server answers a link's pulls.
type server struct {
	link  *Link
	load  func(Item) ([]byte, error)
	epoch time.Time
	items []loaded // the last used first
	frame []byte
}

// Serve answers a client until ctx ends, the client falls silent or load fails.
func Serve(ctx context.Context, link *Link, load func(Item) ([]byte, error)) error {
	s := &server{link: link, load: load, epoch: time.Now()}
	silent := time.NewTimer(2 * silence) // the client's wait for a route comes first
	defer silent.Stop()
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-silent.C:
			return errSilent
		case a := <-link.inbox:
			if err := s.answer(ctx, a); err != nil {
				return err
			}
			silent.Reset(silence)
		}
	}
}

func (s *server) answer(ctx context.Context, a arrival) error {
	// A pull that has waited this long behind live traffic has been repeated.
	const stale = 2 * time.Second
	if len(a.frame) < pullHead+pullEntry || a.frame[0] != kindPull || time.Since(a.at) > stale {
		return nil
	}
	it, err := s.find(Item(be.Uint64(a.frame[1:])))
	if err != nil {
		return err
	}
	for b := a.frame[pullHead:]; len(b) >= pullEntry; b = b[pullEntry:] {
		piece := it.data[min(int64(be.Uint32(b[4:])), int64(len(it.data))):]
		piece = piece[:min(len(piece), int(be.Uint16(b[8:])), pieceSize)]
		if s.link.onUplink() {
			if err := s.link.uplink.Wait(ctx, uplink.Spare, envelope.Overhead+pieceHead+len(piece)); err != nil {
				return err
			}
		}
		f := be.AppendUint32(append(append(s.frame[:0], kindPiece), b[:4]...), uint32(time.Since(s.epoch).Microseconds()))
		s.frame = append(be.AppendUint32(be.AppendUint32(f, it.checksum), uint32(len(it.data))), piece...)
		s.link.send(s.frame)
	}
	return nil
}

func (s *server) find(item Item) (loaded, error) {
	if i := slices.IndexFunc(s.items, func(l loaded) bool { return l.item == item }); i >= 0 {
		it := s.items[i]
		copy(s.items[1:], s.items[:i])
		s.items[0] = it
		return it, nil
	}
	data, err := s.load(item)
	it := loaded{item, data, crc32.ChecksumIEEE(data)}
	s.items = slices.Insert(s.items[:min(len(s.items), cached-1)], 0, it)
	return it, err
}
