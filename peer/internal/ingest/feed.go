package ingest

import (
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"charms/internal/netio"
	"charms/internal/when"
	"charms/peer/internal/framing"
	"charms/peer/internal/sdp"
	"charms/peer/internal/sequence"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// route lists the tracks whose media, whose RTCP and whose parity arrive at one port.
type route struct {
	media, control, parity []int
}

// feed is one published stream. It is safe for concurrent use.
type feed struct {
	source   *Source
	name     protocol.StreamName
	inputs   []sdp.Input // empty for a connection
	declared []protocol.Track
	log      *slog.Logger

	mu          sync.Mutex
	publication stream.Publication // nil once closed
	media       protocol.Media
	tracks      []*sequence.Track
	out         []stream.Heard
	timer       *time.Timer // ends the wait of held packets
	firstAt     time.Time
	lastAt      time.Time
	troubleAt   time.Time // of the first packet, or the last gap

	remarks                remarks
	junkWarned, parityTold bool
	tablesDue              time.Time
	packetsAtTables        int64 // when they were last due
	programmeRemark        string
}

func (s *Source) publish(publisher stream.Publisher, name protocol.StreamName, session sdp.Session) (*feed, error) {
	f := &feed{
		source: s, name: name, inputs: session.Inputs, log: s.config.Log.With("stream", name),
		media: protocol.Media{Title: session.Media.Title}, remarks: remarks{},
	}
	for i, declared := range session.Media.Tracks {
		track := sequence.NewTrack(i, declared)
		track.Programme = s.config.Programme
		f.tracks, f.media.Tracks = append(f.tracks, track), append(f.media.Tracks, sequence.Offered(declared))
	}
	f.declared = session.Media.Tracks
	var err error
	if f.publication, err = publisher.Publish(name, f.media); err != nil {
		return nil, fmt.Errorf("cannot offer the stream %q: %w", name, err)
	}
	for _, note := range session.Notes {
		f.log.Warn("part of the stream's description is not used", "why", note)
	}
	if s.started != nil {
		s.started(f)
	}
	return f, nil
}

// take publishes a batch from one port, before which the socket dropped some datagrams.
func (f *feed) take(r route, batch []netio.Datagram, dropped int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.publication == nil || len(batch) == 0 {
		return
	}
	if dropped > 0 && len(r.media) > 0 {
		f.overflow(r, dropped, batch[0].At)
	}
	for _, d := range batch {
		if i, ok := f.mediaTrack(r, d.Data); ok {
			f.out = f.tracks[i].PushFrom(f.out, d.Data, d.Addr, d.At)
		} else if len(r.control) > 0 {
			f.out = f.tracks[f.controlTrack(r, d.Data)].PushControl(f.out, d.Data, d.At)
		} else {
			f.out = f.tracks[r.parity[0]].PushParity(f.out, d.Data, d.Addr, d.At)
		}
	}
	for _, i := range r.media {
		f.remark(i, batch[0].At)
	}
	f.flush()
}

// takeBytes publishes the next bytes of MPEG-TS from a connection.
func (f *feed) takeBytes(data []byte, before framing.Break) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if now := time.Now(); f.publication != nil {
		f.out = f.tracks[0].PushStream(f.out, data, before, now)
		f.remark(0, now)
		f.flush()
	}
}

// mediaTrack finds the track of a datagram, unless it is RTCP for the port's control tracks.
func (f *feed) mediaTrack(r route, data []byte) (int, bool) {
	switch {
	case len(r.media) == 0:
		return 0, false
	case len(r.media) == 1 && (len(r.control) == 0 || slices.Equal(r.media, r.control) || f.tracks[r.media[0]].Form() == sequence.FormBare):
		return r.media[0], true
	case len(r.control) > 0 && sequence.IsRTCP(data):
		return 0, false
	}
	header, _ := sequence.ParseRTP(data) // the first track counts what is not RTP
	i := slices.IndexFunc(r.media, func(i int) bool { return sdp.Declares(f.declared[i], header.PayloadType) })
	return r.media[max(i, 0)], true
}

func (f *feed) controlTrack(r route, data []byte) int {
	if len(r.control) == 1 || !sequence.IsRTCP(data) {
		return r.control[0]
	}
	i := slices.IndexFunc(r.control, func(i int) bool { return f.tracks[i].HasSender(sequence.RTCPSender(data)) })
	return r.control[max(i, 0)]
}

// flush writes what the tracks have handed on, and sets the timer for what they hold.
func (f *feed) flush() {
	var due time.Time
	for i, track := range f.tracks {
		if described, changed := track.Description(); changed {
			f.describe(i, described)
		}
		if at, held := track.Deadline(); held {
			due = when.Sooner(due, at)
		}
	}
	if len(f.out) > 0 {
		f.publication.Write(f.out)
		f.lastAt = f.out[len(f.out)-1].At
		if f.firstAt.IsZero() {
			f.firstAt, f.troubleAt = f.out[0].At, f.lastAt
		}
		if slices.ContainsFunc(f.out, func(h stream.Heard) bool { return h.Gap }) {
			f.troubleAt = f.lastAt
		}
		clear(f.out)
		f.out = f.out[:0]
	}
	switch {
	case due.IsZero():
	case f.timer == nil:
		f.timer = time.AfterFunc(time.Until(due), func() { f.source.guard(f.expire) })
	default:
		f.timer.Reset(time.Until(due))
	}
}

func (f *feed) expire() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.publication == nil {
		return
	}
	now := time.Now()
	for i, track := range f.tracks {
		f.out = track.Expire(f.out, now)
		f.remark(i, now)
	}
	f.flush()
}

func (f *feed) describe(i int, track protocol.Track) {
	media := protocol.Media{Title: f.media.Title, Tracks: slices.Clone(f.media.Tracks)}
	media.Tracks[i] = track
	if media.Check() != nil { // the sets do not fit; players still find them in the stream
		return
	}
	if !media.Same(f.media) {
		f.log.Info("the track does not come as it was described, and is carried as it comes", "track", i+1, "as", f.tracks[i].Form())
	}
	f.media = media
	f.publication.Describe(media)
}

func (f *feed) overflow(r route, dropped int, at time.Time) {
	for _, i := range r.media {
		f.tracks[i].Overflow(dropped, at)
	}
	if f.remarks.due("overflow", at) {
		f.log.Warn("packets were lost because this machine did not read them in time: "+
			"it may be too busy, or its receive buffer too small (net.core.rmem_max on Linux)", "packets", dropped)
	}
}

// heardAt returns when the last packet that was published arrived.
func (f *feed) heardAt() time.Time {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.lastAt
}

// close withdraws the stream.
func (f *feed) close() {
	f.mu.Lock()
	publication := f.publication
	f.publication = nil
	if f.timer != nil {
		f.timer.Stop()
	}
	f.mu.Unlock()
	publication.Close()
}
