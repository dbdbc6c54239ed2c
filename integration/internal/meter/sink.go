package meter

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/pion/rtcp"

	"charms/internal/netio"
)

// Result is what a Sink has seen, over all tracks.
type Result struct {
	// Received counts distinct RTP packets, and Lost those missing between each
	// track's first and last.
	Received, Lost int
	// Duplicated came again, Reordered after a later one, and Corrupt changed
	// or on the wrong channel.
	Duplicated, Reordered, Corrupt int
	// Tracks is how many gave any packet, and Reports the sender reports.
	Tracks, Reports int
	// P50, P99 and Slowest are delays from the source.
	P50, P99, Slowest time.Duration
	// Pause is the longest silence on the video track, which may be the one
	// that is still going on.
	Pause time.Duration
}

// Whole reports that packets came: each once, in order and unchanged. It does
// not tell whether they still do; Pause does.
func (r Result) Whole() bool {
	return r.Received > 0 && r.Lost+r.Duplicated+r.Reordered+r.Corrupt == 0
}

func (r Result) String() string {
	return fmt.Sprintf("%d packets on %d tracks: %d lost, %d duplicated, %d reordered, %d corrupt; %d reports; delay p50 %v, p99 %v; longest pause %v",
		r.Received, r.Tracks, r.Lost, r.Duplicated, r.Reordered, r.Corrupt, r.Reports, r.P50, r.P99, r.Pause)
}

// Sink checks a Source's stream, in a player's place. It is safe for concurrent use.
type Sink struct {
	first chan struct{}
	once  sync.Once

	mu        sync.Mutex
	result    Result
	tracks    [channels / 2]progress
	delays    []time.Duration
	lastVideo time.Time
}

// progress is how far a track has come.
type progress struct {
	start, next uint64 // next is 0 before the first packet
	missing     map[uint64]bool
}

// NewSink returns a sink to be fed with Add or Intercept.
func NewSink() *Sink { return &Sink{first: make(chan struct{})} }

// Listen returns a sink on four ports from addr up, open until the test ends.
func Listen(tb testing.TB, network netio.Network, addr netip.AddrPort) *Sink {
	tb.Helper()
	s := NewSink()
	var readers sync.WaitGroup
	tb.Cleanup(readers.Wait)
	for channel := range channels {
		conn, err := network.ListenUDP(netip.AddrPortFrom(addr.Addr(), addr.Port()+uint16(channel)),
			netio.Options{Buffer: 4 << 20, Timestamps: true})
		if err != nil {
			tb.Fatal(err)
		}
		tb.Cleanup(func() { _ = conn.Close() })
		readers.Go(func() {
			for batch, err := conn.ReadBatch(); err == nil; batch, err = conn.ReadBatch() {
				for _, d := range batch {
					s.Add(channel, d.Data, d.At)
				}
			}
		})
	}
	return s
}

// Add checks one packet.
func (s *Sink) Add(channel Channel, packet []byte, at time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if channel%2 == 1 {
		var report rtcp.SenderReport
		if len(packet) < 28 || report.Unmarshal(packet[:28]) != nil || report.SSRC != (&track{channel: channel - 1}).ssrc() {
			s.result.Corrupt++
		} else {
			s.result.Reports++
		}
		return
	}
	end := len(packet) - crc32.Size
	if len(packet) < leastSize || channel >= channels || packet[1]&0x7f != 96+uint8(channel/2) ||
		binary.BigEndian.Uint32(packet[end:]) != crc32.ChecksumIEEE(packet[:end]) {
		s.result.Corrupt++
		return
	}
	if !s.advance(&s.tracks[channel/2], binary.BigEndian.Uint64(packet[rtpHeader:])) {
		return
	}
	s.result.Received++
	s.delays = append(s.delays, time.Duration(at.UnixNano()-int64(binary.BigEndian.Uint64(packet[rtpHeader+8:]))))
	if channel == Video {
		if !s.lastVideo.IsZero() {
			s.result.Pause = max(s.result.Pause, at.Sub(s.lastVideo))
		}
		s.lastVideo = at
	}
	s.once.Do(func() { close(s.first) })
}

// advance reports whether a packet is new.
func (s *Sink) advance(p *progress, number uint64) bool {
	if p.next == 0 {
		*p = progress{start: number, next: number, missing: map[uint64]bool{}}
	}
	switch {
	case number >= p.next:
		for ; p.next < number; p.next++ {
			p.missing[p.next] = true
		}
		p.next++
	case p.missing[number], number < p.start:
		delete(p.missing, number)
		s.result.Reordered++
	default:
		s.result.Duplicated++
		return false
	}
	return true
}

// Wait reports whether a first packet comes within the time.
func (s *Sink) Wait(ctx context.Context, limit time.Duration) bool {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	select {
	case <-s.first:
		return true
	case <-ctx.Done():
		return false
	}
}

// Reset starts the counts afresh. A gap that spans the call is still seen.
func (s *Sink) Reset() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.result, s.delays = Result{}, s.delays[:0]
	for i := range s.tracks {
		clear(s.tracks[i].missing)
	}
}

// Result returns the counts since the start or the last Reset.
func (s *Sink) Result() Result {
	s.mu.Lock()
	defer s.mu.Unlock()
	r := s.result
	for _, p := range s.tracks {
		r.Lost += len(p.missing)
		if p.next > 0 {
			r.Tracks++
		}
	}
	if !s.lastVideo.IsZero() {
		r.Pause = max(r.Pause, time.Since(s.lastVideo))
	}
	if n := len(s.delays); n > 0 {
		slices.Sort(s.delays)
		r.P50, r.P99, r.Slowest = s.delays[n/2], s.delays[n*99/100], s.delays[n-1]
	}
	return r
}

// Intercept returns a network on which what is written to the four ports from
// addr up goes straight to the sink. It saves a crowd of hosts their last hop.
func (s *Sink) Intercept(network netio.Network, addr netip.AddrPort) netio.Network {
	return interceptor{network, s, addr}
}

type interceptor struct {
	netio.Network
	sink *Sink
	addr netip.AddrPort
}

func (i interceptor) ListenUDP(local netip.AddrPort, options netio.Options) (netio.PacketConn, error) {
	conn, err := i.Network.ListenUDP(local, options)
	if err != nil {
		return nil, err
	}
	return interceptedConn{conn, i.sink, i.addr}, nil
}

type interceptedConn struct {
	netio.PacketConn
	sink *Sink
	addr netip.AddrPort
}

func (c interceptedConn) WriteBatch(batch []netio.Datagram) (first error) {
	now := time.Now()
	for i, d := range batch {
		channel := Channel(d.Addr.Port() - c.addr.Port())
		if d.Addr.Addr() != c.addr.Addr() || channel >= channels {
			first = cmp.Or(first, c.PacketConn.WriteBatch(batch[i:i+1]))
			continue
		}
		for packet := range d.Segments() {
			c.sink.Add(channel, packet, now)
		}
	}
	return first
}
