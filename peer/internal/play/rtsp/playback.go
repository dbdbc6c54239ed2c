package rtsp

import (
	"context"
	"encoding/binary"
	"errors"
	"log/slog"
	"math"
	"net"
	"slices"
	"strings"
	"time"

	"charms/internal/when"
	"charms/peer/internal/play"
	"charms/peer/internal/play/frames"
	"charms/peer/internal/play/mpegts"
	"charms/peer/internal/play/remux"
	"charms/peer/internal/play/rtptime"
	"charms/peer/internal/stream"
	"charms/protocol"
)

const (
	// chunk is how much goes out between pauses, and in one write to TCP. It
	// fits the smallest receive buffer that players have.
	chunk = 32 << 10
	// backlogAge tells the packets of an opening burst from live ones.
	backlogAge = 100 * time.Millisecond
	// An opening burst over UDP runs at backlogSpeed times real time, but at
	// no more than 64 Mbit/s and no less than 8.
	backlogSpeed       = 4
	minPause, maxPause = 4 * time.Millisecond, 32 * time.Millisecond
)

var errOtherTracks = errors.New("the stream came back with other tracks, so the player has to open it again")

// playback sends a stream to one player, from PLAY to PAUSE.
type playback struct {
	conn    net.Conn
	udp     *portPair
	library stream.Library
	log     *slog.Logger
	name    protocol.StreamName
	media   protocol.Media
	asTS    bool // the whole stream goes out as the first track

	reader    stream.Reader
	converter *remux.Converter // with asTS
	timeline  *rtptime.Timeline
	feeds     []feed
	wallShift time.Duration

	packet   []byte // scratch
	framed   []byte // waiting for TCP
	unpaused int    // bytes sent over UDP since the last pause
	pausedAt time.Time
}

// feed is a track's state during one playback.
type feed struct {
	*track
	// hasSets says that the player has the parameter sets of the current run.
	hasSets bool
	// A transport stream is wrapped anew, so that its tables can go first.
	wrapper  *mpegts.Wrapper
	unpacker mpegts.Unpacker
	opener   mpegts.Opener
}

func newPlayback(s *session) *playback {
	p := &playback{
		conn: s.conn, udp: s.udp, library: s.library, log: s.log.With("stream", s.name), name: s.name,
		media: s.media, asTS: !s.described, timeline: rtptime.New(s.media), feeds: make([]feed, len(s.tracks)),
	}
	for i, t := range s.tracks {
		if t == nil {
			continue
		}
		t.rewind()
		p.feeds[i].track = t
		if described := s.media.Tracks[i]; p.asTS || mpegts.Carries(described) {
			p.feeds[i].wrapper, p.feeds[i].unpacker.Bare = mpegts.NewWrapper(t.ssrc, t.seq, t.base), described.Bare
		}
	}
	return p
}

// run outlasts an end of the stream, as long as it comes back the same.
func (p *playback) run(ctx context.Context) error {
	return play.Follow(ctx, p.library, p.name, stream.LastKeyframe, func(reader stream.Reader) error {
		p.reader = reader
		return p.follow(ctx)
	})
}

func (p *playback) follow(ctx context.Context) error {
	if !slices.EqualFunc(p.reader.Media().Tracks, p.media.Tracks, sameTrack) {
		return errOtherTracks
	}
	if p.asTS {
		var err error
		if p.converter, err = remux.New(p.reader.Media); err != nil {
			return err
		}
	}
	for {
		packets, err := p.reader.Read(ctx)
		if err != nil {
			return err
		}
		for i, packet := range packets {
			p.take(packet)
			if len(p.framed) >= chunk || i == len(packets)-1 && len(p.framed) > 0 {
				err, p.framed = writeAll(p.conn, p.framed), p.framed[:0]
			}
			if err == nil && p.unpaused >= chunk {
				err = p.pace(ctx, packet.At)
			}
			if err != nil {
				return err
			}
		}
	}
}

func sameTrack(a, b protocol.Track) bool {
	return a.Bare == b.Bare && slices.EqualFunc(a.Formats, b.Formats, func(f, g protocol.Format) bool {
		return strings.EqualFold(f.Encoding, g.Encoding) && f.ClockRate == g.ClockRate
	})
}

// pace keeps a backlog from overrunning the player's socket.
func (p *playback) pace(ctx context.Context, at time.Time) error {
	pause := min(max(at.Sub(p.pausedAt)/backlogSpeed, minPause), maxPause)
	p.unpaused, p.pausedAt = 0, at
	if time.Since(at) < backlogAge {
		return nil
	}
	return when.Sleep(ctx, pause)
}

func (p *playback) take(packet stream.Packet) {
	if p.asTS {
		p.sendTS(&p.feeds[0], p.converter.Convert(packet), packet.At)
		return
	}
	index := packet.Lane.Track()
	if index >= len(p.feeds) || p.feeds[index].track == nil {
		return
	}
	switch f := &p.feeds[index]; {
	case packet.Lane.IsControl():
		p.timeline.Note(packet) // and no further: a BYE would stop the player
	case f.wrapper != nil:
		p.sendTS(f, f.unpacker.Unpack(packet), packet.At)
	default:
		if placed := p.timeline.Place(packet); placed != nil {
			p.takeRTP(index, placed, packet.Key)
		}
	}
}

func (p *playback) sendTS(f *feed, packets []byte, at time.Time) {
	f.wrapper.Wrap(f.opener.Pass(packets, at), at, func(data []byte) {
		f.seq, f.last = f.seq+1, binary.BigEndian.Uint32(data[4:])
		p.send(f.track, 0, data)
	})
}

func (p *playback) takeRTP(index int, placed *rtptime.Packet, key bool) {
	f := &p.feeds[index]
	f.follow(placed)
	if report, ok := p.timeline.Report(index); ok && report != f.source {
		p.packet = f.appendReport(p.packet[:0], report, placed.Rate, &p.wallShift)
		p.send(f.track, 1, p.packet)
	}
	if placed.Fresh || !f.hasSets {
		sps, keySlice := frames.Scan(placed.Format, placed.Payload)
		if f.hasSets = sps || key || keySlice; f.hasSets && !sps {
			p.sendSets(index, placed)
		}
	}
	p.packet = f.appendRTP(p.packet[:0], placed, placed.Marker, placed.Payload)
	p.send(f.track, 0, p.packet)
}

// sendSets puts the parameter sets ahead of a keyframe that comes without. The
// SDP that the player holds may have had none, or older ones.
func (p *playback) sendSets(index int, placed *rtptime.Packet) {
	tracks, t := p.reader.Media().Tracks, p.feeds[index].track
	if index >= len(tracks) {
		return
	}
	for _, format := range tracks[index].Formats {
		if format.PayloadType != placed.Format.PayloadType {
			continue
		}
		for _, set := range frames.ParameterSets(format) {
			p.packet = t.appendRTP(p.packet[:0], placed, false, set)
			p.send(t, 0, p.packet)
		}
	}
}

// send sends a packet of any size whole; lane is 0 for RTP and 1 for RTCP.
func (p *playback) send(t *track, lane int, data []byte) {
	switch r := t.routes[lane]; {
	case r.to.IsValid():
		_, _ = p.udp.sockets[lane].WriteToUDPAddrPort(data, r.to) // to the player it is a lost packet
		p.unpaused += len(data)
	case len(data) <= math.MaxUint16:
		p.framed = append(binary.BigEndian.AppendUint16(append(p.framed, '$', r.channel), uint16(len(data))), data...)
	}
}
