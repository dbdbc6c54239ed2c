// Package rtsp serves a peer's streams to players at rtsp://HOST:PORT/NAME,
// over UDP or TCP.
//
// A connection holds one session, and ends it when it closes:
//
//	DESCRIBE ─► SETUP… ─► PLAY ⇄ PAUSE ─► TEARDOWN
//	subscribes            reads from the    lets go
//	                      last keyframe
//
// Each player has a reader of its own, so a slow one delays nobody.
package rtsp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"time"

	"charms/internal/contain"
	"charms/internal/when"
	"charms/peer/internal/stream"
)

const (
	// maxConnections is several full classrooms.
	maxConnections = 256
	// maxPerAddress keeps one machine on the LAN from taking them all.
	maxPerAddress = 32
	// acceptDelay rides out a shortage of file descriptors.
	acceptDelay = 100 * time.Millisecond
)

// Serve answers players until the context ends, and then returns nil. It
// closes the listener, and waits for every player's connection to end.
func Serve(ctx context.Context, listener net.Listener, library stream.Library, log *slog.Logger) error {
	log = cmp.Or(log, slog.Default())
	var players sync.WaitGroup
	defer players.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	players.Go(func() {
		<-ctx.Done()
		_ = listener.Close()
	})
	seats := seats{byAddress: map[netip.Addr]int{}}
	for {
		conn, err := listener.Accept()
		switch {
		case err == nil:
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, net.ErrClosed):
			return fmt.Errorf("the RTSP port was closed: %w", err)
		default:
			_ = when.Sleep(ctx, acceptDelay) // the next Accept tells of the end
			continue
		}
		address := addressOf(conn.RemoteAddr())
		if !seats.take(address) {
			log.Debug("refused an RTSP player: too many connections", "player", address)
			_ = conn.Close()
			continue
		}
		players.Go(func() {
			defer seats.free(address)
			session := newSession(conn, library, log.With("player", conn.RemoteAddr().String()))
			contain.Do(log, "an RTSP player", func() { session.serve(ctx) })
		})
	}
}

func addressOf(address net.Addr) netip.Addr {
	parsed, _ := netip.ParseAddrPort(address.String()) // what is not IP counts as one machine
	return parsed.Addr().Unmap()
}

// seats counts connections.
type seats struct {
	mu        sync.Mutex
	total     int
	byAddress map[netip.Addr]int
}

func (s *seats) take(address netip.Addr) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.total >= maxConnections || s.byAddress[address] >= maxPerAddress {
		return false
	}
	s.total++
	s.byAddress[address]++
	return true
}

func (s *seats) free(address netip.Addr) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.total--
	if s.byAddress[address]--; s.byAddress[address] == 0 {
		delete(s.byAddress, address)
	}
}
