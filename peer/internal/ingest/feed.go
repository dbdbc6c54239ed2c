package ingest

import (
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"charms/internal/netio"
	"charms/internal/when"
	"charms/peer/internal/sdp"
	"charms/peer/internal/sequence"
	"charms/peer/internal/stream"
	"charms/protocol"
)

const (
	// junkRun datagrams with no good one among them are the stream itself, not a stray.
	junkRun = 50
	// overflowRest is the least time between two warnings of a full socket.
	overflowRest = time.Minute
)

// route lists the tracks whose media, and whose RTCP, arrive at one port.
type route struct {
	media, control []int
}

// feed is one published stream. It is safe for concurrent use.
type feed struct {
	name   protocol.StreamName
	inputs []sdp.Input // empty for RTSP
	log    *slog.Logger

	mu          sync.Mutex
	publication stream.Publication // nil once closed
	media       protocol.Media
	tracks      []*sequence.Track
	out         []stream.Heard
	timer       *time.Timer // ends the wait of held packets
	firstAt     time.Time
	lastAt      time.Time
	junkWarned  bool
	overflowAt  time.Time
}

func (s *Source) publish(publisher stream.Publisher, name protocol.StreamName, session sdp.Session) (*feed, error) {
	publication, err := publisher.Publish(name, session.Media)
	if err != nil {
		return nil, fmt.Errorf("cannot offer the stream %q: %w", name, err)
	}
	f := &feed{
		name:        name,
		inputs:      session.Inputs,
		log:         s.config.Log.With("stream", name),
		publication: publication,
		media:       session.Media,
	}
	for i, track := range session.Media.Tracks {
		f.tracks = append(f.tracks, sequence.NewTrack(i, track))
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
			f.out = f.tracks[i].Push(f.out, d.Data, d.At)
		} else {
			f.out = f.tracks[f.controlTrack(r, d.Data)].PushControl(f.out, d.Data, d.At)
		}
	}
	if len(f.out) == 0 {
		f.warnOfJunk(r)
	}
	f.flush()
}

// mediaTrack finds the track of a datagram, unless it is RTCP for the port's control tracks.
func (f *feed) mediaTrack(r route, data []byte) (int, bool) {
	switch {
	case len(r.media) == 0:
		return 0, false
	case len(r.media) == 1 && (len(r.control) == 0 || slices.Equal(r.media, r.control) || f.media.Tracks[r.media[0]].Bare):
		return r.media[0], true
	case len(r.control) > 0 && sequence.IsRTCP(data):
		return 0, false
	}
	header, _ := sequence.ParseRTP(data) // the first track counts what is not RTP
	i := slices.IndexFunc(r.media, func(i int) bool { return sdp.Declares(f.media.Tracks[i], header.PayloadType) })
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
		if f.lastAt = f.out[len(f.out)-1].At; f.firstAt.IsZero() {
			f.firstAt = f.out[0].At
		}
		clear(f.out)
		f.out = f.out[:0]
	}
	switch {
	case due.IsZero():
	case f.timer == nil:
		f.timer = time.AfterFunc(time.Until(due), f.expire)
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
	for _, track := range f.tracks {
		f.out = track.Expire(f.out, now)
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
		f.log.Info("the track does not come as it was described, and is carried as it comes", "track", i+1, "as", formOf(track))
	}
	f.media = media
	f.publication.Describe(media)
}

func (f *feed) overflow(r route, dropped int, at time.Time) {
	for _, i := range r.media {
		f.tracks[i].Overflow(dropped, at)
	}
	if at.Sub(f.overflowAt) > overflowRest {
		f.overflowAt = at
		f.log.Warn("packets were lost because this machine did not read them in time: "+
			"it may be too busy, or its receive buffer too small (net.core.rmem_max on Linux)", "packets", dropped)
	}
}

func (f *feed) warnOfJunk(r route) {
	for _, i := range r.media {
		if stats := f.tracks[i].Stats(); !f.junkWarned && stats.Packets == 0 && stats.Junk >= junkRun {
			f.junkWarned = true
			f.log.Warn(fmt.Sprintf("packets arrive for track %d, but they are not %s: "+
				"check that the description belongs to this broadcast", i+1, formOf(f.media.Tracks[i])))
		}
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

func formOf(track protocol.Track) string {
	switch {
	case track.Bare:
		return "bare MPEG-TS"
	case len(track.Formats) == 1 && track.Formats[0].Encoding == "MP2T":
		return "MPEG-TS in RTP"
	}
	return "RTP"
}
