package ingest

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"charms/internal/netio"
	"charms/peer/internal/sdp"
	"charms/peer/internal/sequence"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// maxBacklog is how many datagrams are kept while it is unclear what they are.
const maxBacklog = 32

// detector publishes what arrives at a URL's address, once its bytes show what it is.
type detector struct {
	source    *Source
	publisher stream.Publisher
	fail      context.CancelCauseFunc

	mu      sync.Mutex
	feed    *feed
	err     error
	backlog []netio.Datagram
	unknown int
	warned  bool
}

func (s *Source) runURL(ctx context.Context, publisher stream.Publisher) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	d := &detector{source: s, publisher: publisher, fail: cancel}
	l, err := s.listen(s.config.Log.With("stream", s.name), portsOf(s.location.session.Inputs, d))
	if err != nil {
		return err
	}
	defer func() {
		if d.feed != nil {
			d.feed.close()
		}
	}()
	l.run(ctx)
	return d.err
}

func (d *detector) wantsParity(r route, now time.Time) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.feed != nil && d.feed.wantsParity(r, now)
}

func (d *detector) take(r route, batch []netio.Datagram, dropped int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.feed != nil {
		d.feed.take(r, batch, dropped)
		return
	}
	for i, datagram := range batch {
		if d.err != nil || len(r.media) == 0 {
			return
		}
		datagram.Data = bytes.Clone(datagram.Data)
		d.backlog = append(d.backlog[max(len(d.backlog)+1-maxBacklog, 0):], datagram)
		if track, from, ok := d.recognise(); ok {
			d.start(r, track, slices.Concat(d.backlog[from:], batch[i+1:]))
			return
		}
	}
}

func (d *detector) start(r route, track protocol.Track, batch []netio.Datagram) {
	s := d.source
	session := sdp.Session{Media: protocol.Media{Tracks: []protocol.Track{track}}, Inputs: s.location.session.Inputs}
	if d.feed, d.err = s.publish(d.publisher, s.name, session); d.err != nil {
		d.fail(d.err)
		return
	}
	d.backlog = nil
	d.feed.log.Info("the stream is " + d.feed.tracks[0].Form().String())
	d.feed.take(r, batch, 0)
}

// recognise returns the track that the backlog shows, and its first datagram there.
func (d *detector) recognise() (track protocol.Track, from int, ok bool) {
	last := len(d.backlog) - 1
	data := d.backlog[last].Data
	header, _ := sequence.ParseRTP(data)
	switch form := sequence.Sniff(data); {
	case form == sequence.FormBare:
		return sequence.BareTS(), last, true
	case form == sequence.FormTSInRTP:
		return sequence.TSInRTP(header.PayloadType), last, true
	case form == sequence.FormRTP && last > 0 && sameSender(header, d.backlog[last-1].Data):
		if format, kind, static := sdp.Static(header.PayloadType); static {
			return protocol.Track{Kind: kind, Formats: []protocol.Format{format}}, last - 1, true
		}
		d.warn(fmt.Sprintf("is RTP with payload type %d, and only its SDP file can say which codec that is: "+
			"give that file as the source", header.PayloadType))
		return track, 0, false
	}
	// Datagrams of a packet or two show TS only when they are put together.
	const enough = 5 * 188
	for joined, i := data, last-1; i >= 0 && len(joined) < enough; i-- {
		joined = slices.Concat(d.backlog[i].Data, joined)
		if len(joined) >= enough && sequence.Sniff(joined) == sequence.FormBare {
			return sequence.BareTS(), i, true
		}
	}
	if d.unknown++; d.unknown == junkRun {
		d.warn("is neither MPEG-TS nor RTP: check the address and port, and that the receiver descrambles the stream")
	}
	return track, 0, false
}

// sameSender tells RTP from chance, as a quarter of all datagrams begin like it.
func sameSender(header sequence.RTPHeader, earlier []byte) bool {
	other, ok := sequence.ParseRTP(earlier)
	return ok && other.SSRC == header.SSRC && other.PayloadType == header.PayloadType && other.Sequence != header.Sequence
}

func (d *detector) warn(what string) {
	if !d.warned {
		d.warned = true
		d.source.config.Log.Warn("what arrives at " + describe(d.source.location.session.Inputs[0].Addr) + " " + what)
	}
}
