package demo

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/pion/rtp"
)

// sink stands where a host's player would, and counts.
type sink struct {
	addr    netip.AddrPort
	sockets portBlock
	playing chan struct{} // closed at the first packet
	began   sync.Once

	seen struct {
		sync.Mutex
		tracks [len(portBlock{}) / 2]tally
	}
}

func newSink() (*sink, error) {
	sockets, err := listenBlock()
	if err != nil {
		return nil, err
	}
	return &sink{addr: sockets.addr(), sockets: sockets, playing: make(chan struct{})}, nil
}

// count reads the RTP ports until ctx ends. The RTCP ports are only held.
func (s *sink) count(ctx context.Context) error {
	var readers sync.WaitGroup
	for track := range len(s.seen.tracks) {
		readers.Go(func() { s.read(track) })
	}
	<-ctx.Done()
	s.sockets.close()
	readers.Wait()
	return nil
}

func (s *sink) read(track int) {
	var header rtp.Header
	for packet := make([]byte, 2048); ; {
		n, err := s.sockets[2*track].Read(packet)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if _, err := header.Unmarshal(packet[:n]); err != nil {
			continue
		}
		s.seen.Lock()
		s.seen.tracks[track].add(header.SequenceNumber, time.Now())
		s.seen.Unlock()
		s.began.Do(func() { close(s.playing) })
	}
}

func (s *sink) counts(now time.Time) (sum counts) {
	s.seen.Lock()
	defer s.seen.Unlock()
	for i := range s.seen.tracks {
		sum = sum.plus(s.seen.tracks[i].at(now))
	}
	return sum
}
