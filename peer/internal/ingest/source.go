// Package ingest takes streams from where a dish site has them, and publishes
// them to the peer.
//
//	SDP file ────────────────┐
//	udp://, rtp:// ─► detect ├─► listener ─► feed ─► stream.Publication
//	sap:// ─► directory ─────┘                ▲
//	rtsp:// ──────────────────────────────────┤
//	http://, srt:// ─────────┬─► conduit ─────┘
//	rtmp:// ─► repacker ─────┘
//
// A listener owns sockets and says why they are silent; a conduit joins the MPEG-TS
// of one connection after another; a feed orders and names the packets of one stream.
package ingest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"

	"charms/internal/contain"
	"charms/internal/netio"
	"charms/peer/internal/multicast"
	"charms/peer/internal/sdp"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// Config sets up a source. Only Location is needed.
type Config struct {
	// Location is an SDP file, or a udp://, rtp://, sap://, rtsp://, http://, srt:// or rtmp:// URL.
	Location string
	// Stream is the name to publish under. With sap:// it picks one announced stream.
	Stream protocol.StreamName
	// Programme is the number or name of the one programme to carry of MPEG-TS. Without it all are.
	Programme string
	// Interface is the name or an address of the interface where multicast
	// arrives. Without it every interface is tried.
	Interface string
	// Network carries unicast; it is the system's if nil. Multicast and SRT always use the system's.
	Network netio.Network
	// Log is slog.Default() if nil.
	Log *slog.Logger
	// Own reports whether this peer's own output sent a datagram, which is then not taken.
	Own func(from, to netip.AddrPort) bool
	// Outputs are all the places that this peer's output sends to. A source there is refused.
	Outputs []netip.AddrPort
}

// Source is a location that has been checked.
type Source struct {
	config   Config
	location location
	name     protocol.StreamName
	// started, if set, is told of every feed.
	started func(*feed)
	// arrived is set once anything has come to a port for media.
	arrived atomic.Bool
	// fail ends the present Run.
	fail atomic.Pointer[context.CancelCauseFunc]
}

// Open checks a location, and reads it if it is a file. It opens no socket.
func Open(config Config) (*Source, error) {
	config.Log = cmp.Or(config.Log, slog.Default())
	config.Programme = strings.TrimSpace(config.Programme)
	if config.Network == nil {
		config.Network = netio.System()
	}
	if config.Own == nil {
		config.Own = func(_, _ netip.AddrPort) bool { return false }
	}
	where, err := parseLocation(config.Location)
	if err != nil {
		return nil, err
	}
	if config.Interface = cmp.Or(where.iface, config.Interface); config.Interface != "" {
		if config.Interface, err = multicast.Resolve(config.Interface); err != nil {
			return nil, err
		}
	}
	s := &Source{config: config, location: where, name: cmp.Or(config.Stream, where.name)}
	if s.name != "" {
		if err := s.name.Check(); err != nil {
			return nil, err
		}
	}
	if where.scheme != schemeSAP {
		if err := s.checkOutputs(where.session.Inputs); err != nil {
			return nil, err
		}
	}
	return s, nil
}

// Name returns the name of the source's stream. It is empty for a sap://
// source that takes every announced stream.
func (s *Source) Name() protocol.StreamName { return s.name }

// Run publishes the source's streams until ctx ends, withdraws them, and
// returns nil. It waits out silence and lost interfaces; it fails only where
// waiting cannot help, as when a port or the stream's name is taken.
// After a panic in any of its goroutines it returns a contain.ErrPanic, and may be run again.
func (s *Source) Run(ctx context.Context, publisher stream.Publisher) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	s.fail.Store(&cancel)
	err := s.run(ctx, publisher)
	if cause := context.Cause(ctx); errors.Is(cause, contain.ErrPanic) {
		return cause
	}
	return err
}

// guard runs a part of the source that has a goroutine of its own. A panic there ends Run.
func (s *Source) guard(work func()) {
	if err := contain.Run(s.config.Log, "a source", func() error { work(); return nil }); err != nil {
		(*s.fail.Load())(err)
	}
}

func (s *Source) run(ctx context.Context, publisher stream.Publisher) error {
	if s.config.Network == netio.System() && !s.location.scheme.connects() {
		if advice := multicast.BufferAdvice(); advice != "" {
			s.config.Log.Warn(advice)
		}
	}
	switch s.location.scheme {
	case schemeUDP:
		return s.runURL(ctx, publisher)
	case schemeSAP:
		return s.runSAP(ctx, publisher)
	case schemeRTSP:
		return s.runRTSP(ctx, publisher)
	case schemeHTTP:
		return s.runHTTP(ctx, publisher)
	case schemeSRT:
		return s.runSRT(ctx, publisher)
	case schemeRTMP:
		return s.runRTMP(ctx, publisher)
	default:
		receiver, err := s.receive(publisher, s.name, s.location.session)
		if err != nil {
			return err
		}
		receiver.run(ctx)
		return nil
	}
}

// checkOutputs refuses inputs at which this peer's own output would arrive.
func (s *Source) checkOutputs(inputs []sdp.Input) error {
	for _, first := range inputs {
		for _, in := range append([]sdp.Input{first}, first.Copies...) {
			if err := s.checkOutput(in.Addr); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *Source) checkOutput(in netip.AddrPort) error {
	for _, out := range s.config.Outputs {
		if in.Port() == out.Port() && s.reaches(out.Addr().Unmap().WithZone(""), in.Addr()) {
			return fmt.Errorf("the source %s is where --out sends, so the stream would feed itself: "+
				"give --out another address or port", describe(in))
		}
	}
	return nil
}

// reaches reports whether what is sent to one address arrives at a socket bound to another.
func (s *Source) reaches(to, bound netip.Addr) bool {
	return to == bound || (!bound.IsValid() || bound.IsUnspecified()) && s.isLocal(to)
}

func (s *Source) isLocal(addr netip.Addr) bool {
	if !addr.IsValid() || addr.IsLoopback() || addr.IsUnspecified() {
		return true
	}
	prefixes, _ := s.config.Network.Addrs() // without them no address is known to be ours
	return slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Addr() == addr })
}

// describe writes an address for a message.
func describe(addr netip.AddrPort) string {
	if !addr.Addr().IsValid() || addr.Addr().IsUnspecified() {
		return fmt.Sprintf("UDP port %d", addr.Port())
	}
	return addr.String()
}
