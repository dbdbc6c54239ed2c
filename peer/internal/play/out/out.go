// Package out sends one stream to a fixed address, as --out asks, and keeps
// the SDP file that describes it.
package out

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"reflect"
	"slices"
	"sync/atomic"
	"time"

	"charms/internal/contain"
	"charms/internal/netio"
	"charms/internal/when"
	"charms/peer/internal/play"
	"charms/peer/internal/play/push"
	"charms/peer/internal/stream"
	"charms/protocol"
)

const (
	// retryDelay follows a failure that is not the stream's end.
	retryDelay = time.Second
	// describeEvery is how soon the SDP file follows a change of the media.
	describeEvery = 250 * time.Millisecond
	// complainEvery keeps a lasting fault from filling the log.
	complainEvery = time.Minute
)

// Config sets up an Output. It needs a URL or an SDPFile.
type Config struct {
	// URL is rtp://IP:PORT, or udp://IP:PORT for bare TS. Without it, free
	// ports on loopback are taken. An srt:// or rtmp:// address is a server to push to.
	URL     string
	SDPFile string
	// Delay, if set, is how long after it was due each packet is sent.
	Delay time.Duration
	// Interface and TTL apply to a multicast group. They default to the
	// system's route and to 1.
	Interface string
	TTL       int
	Network   netio.Network
	Log       *slog.Logger
}

// Output is one destination of a stream. Own and Destinations are safe for concurrent use.
type Output struct {
	target
	sdpFile string
	ttl     int
	network netio.Network
	log     *slog.Logger
	socket  netio.PacketConn // nil with a server
	server  push.Target
	delay   time.Duration

	ports     atomic.Int32               // how many are in use, from the target's upward
	ownSource atomic.Pointer[netip.Addr] // the last address found to be this machine's

	complained time.Time
}

// New checks the configuration and opens the socket.
func New(config Config) (*Output, error) {
	o := &Output{sdpFile: config.SDPFile, delay: config.Delay, ttl: cmp.Or(config.TTL, 1), network: config.Network, log: cmp.Or(config.Log, slog.Default())}
	if o.network == nil {
		o.network = netio.System()
	}
	if o.ttl < 1 || o.ttl > 255 {
		return nil, fmt.Errorf("the output's TTL is %d: give 1 for this LAN alone, or up to 255 to cross routers", o.ttl)
	}
	if o.delay < 0 || o.delay > maxDelay {
		return nil, fmt.Errorf("the output's delay is %v: give up to %v, such as 400ms", o.delay, maxDelay)
	}
	err := checkFile(config.SDPFile)
	if err != nil {
		return nil, err
	}
	if push.Takes(config.URL) {
		if config.SDPFile != "" {
			return nil, errors.New("an SDP file describes only an rtp:// or udp:// output: leave out --sdp-out")
		}
		o.server, err = push.Open(config.URL, o.network, o.log)
		return o, err
	}
	if config.URL != "" {
		o.target, err = parseTarget(config.URL)
	} else if o.target, err = freeTarget(o.network); err == nil {
		o.log.Info("no --out was given, so the SDP file's player is fed on loopback", "out", "rtp://"+o.to.String())
	}
	if err != nil {
		return nil, err
	}
	if o.socket, err = openSocket(o.network, o.to.Addr(), config.Interface, o.ttl); err != nil {
		return nil, fmt.Errorf("cannot send to %s: %w", o.to, err)
	}
	o.ports.Store(int32(o.portsFor(2)))
	return o, nil
}

// Close releases the socket. Run does so too when it returns.
func (o *Output) Close() {
	if o.socket != nil {
		_ = o.socket.Close()
	}
}

// Destinations lists where datagrams go. Until the stream is known it assumes two tracks.
func (o *Output) Destinations() []netip.AddrPort {
	all := make([]netip.AddrPort, o.ports.Load())
	for i := range all {
		all[i] = o.port(i)
	}
	return all
}

// Own reports whether this output sent a datagram. The address of to may be
// unspecified, as that of a listening socket is.
func (o *Output) Own(from, to netip.AddrPort) bool {
	source, address := from.Addr().Unmap().WithZone(""), to.Addr().Unmap().WithZone("")
	offset := int(to.Port()) - int(o.to.Port())
	if o.socket == nil || from.Port() != o.socket.LocalAddr().Port() || offset < 0 || offset >= int(o.ports.Load()) ||
		address.IsValid() && !address.IsUnspecified() && address != o.to.Addr().WithZone("") {
		return false
	}
	if known := o.ownSource.Load(); source.IsLoopback() || source.IsUnspecified() || known != nil && *known == source {
		return true
	}
	return o.isLocal(source)
}

func (o *Output) isLocal(address netip.Addr) bool {
	own, err := o.network.Addrs()
	if err != nil || !slices.ContainsFunc(own, func(p netip.Prefix) bool { return p.Addr() == address }) {
		return false
	}
	o.ownSource.Store(&address)
	return true
}

// Run sends the stream from its live edge until the context ends, and then
// returns nil. It waits for a stream that is not on air, or has ended.
func (o *Output) Run(ctx context.Context, library stream.Library, name protocol.StreamName) error {
	defer o.Close()
	for ctx.Err() == nil {
		err := contain.Run(o.log, "the output", func() error {
			return play.Follow(ctx, library, name, stream.LiveEdge, func(reader stream.Reader) error {
				if o.delay > 0 {
					reader = &delayed{Reader: reader, delay: o.delay}
				}
				if o.server != nil {
					return o.push(ctx, reader, name)
				}
				return o.follow(ctx, reader, name)
			})
		})
		if ctx.Err() == nil {
			o.complain("cannot read the stream for the output; trying again", err)
			_ = when.Sleep(ctx, retryDelay)
		}
	}
	return nil
}

// push keeps a server fed until the stream ends.
func (o *Output) push(ctx context.Context, reader stream.Reader, name protocol.StreamName) error {
	for {
		switch err := o.server.Send(ctx, reader); {
		case errors.Is(err, push.ErrCodec):
			return o.refuse(ctx, reader, name, err)
		case errors.Is(err, stream.ErrEnded) || ctx.Err() != nil:
			return err
		default:
			o.complain("cannot send to the output's server; trying again", err)
		}
		if err := when.Sleep(ctx, retryDelay); err != nil {
			return err
		}
	}
}

// refuse says once why a stream cannot be sent, and waits for its end.
func (o *Output) refuse(ctx context.Context, reader stream.Reader, name protocol.StreamName, reason error) error {
	o.log.Error("nothing is sent to the output", "stream", name, "reason", reason)
	for {
		if _, err := reader.Read(ctx); err != nil {
			return err
		}
	}
}

func (o *Output) follow(ctx context.Context, reader stream.Reader, name protocol.StreamName) error {
	media := reader.Media()
	o.ports.Store(int32(o.portsFor(len(media.Tracks))))
	pack, err := o.newPacker(reader, media)
	if err != nil {
		return o.refuse(ctx, reader, name, err)
	}
	o.log.Info("sending the stream to the output", "stream", name, "to", o.to)
	described, checked := o.describe(media), time.Now()
	var queue queue
	for {
		packets, err := reader.Read(ctx)
		if err != nil {
			return err
		}
		for _, p := range packets {
			if pack(&queue, p); len(queue.copies) >= maxCopies {
				o.send(&queue)
			}
		}
		o.send(&queue)
		if o.sdpFile != "" && time.Since(checked) >= describeEvery {
			checked = time.Now()
			if now := reader.Media(); !described || !reflect.DeepEqual(now, media) {
				media, described = now, o.describe(now)
			}
		}
	}
}

// send empties the queue.
func (o *Output) send(q *queue) {
	if len(q.batch) > 0 {
		if err := o.socket.WriteBatch(q.batch); err != nil {
			o.complain("cannot send to the output: check the address, and the route to it", err)
		}
	}
	q.reset()
}

func (o *Output) complain(what string, err error) {
	if o.complained.IsZero() || time.Since(o.complained) >= complainEvery {
		o.complained = time.Now()
		to := fmt.Stringer(o.to)
		if o.server != nil {
			to = o.server
		}
		o.log.Warn(what, "to", to.String(), "error", err)
	}
}
