package relay

import (
	"slices"
	"time"

	"charms/peer/internal/buffer"
	"charms/peer/internal/merge"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// liveStream is one stream at this node.
type liveStream struct {
	engine   *Engine
	name     protocol.StreamName
	media    protocol.Media
	channels []channel
	log      *buffer.Log
	lanes    []*merge.Lane
	tally    merge.Tally
	began    time.Time
	// leaving is set while the node waits for its hosts to move, to drop the stream.
	leaving bool
	ended   bool
	touched bool

	// dish is set where the node has its own source.
	dish  *dish
	pulls []*pull
	supply

	feeds []*feed
	// hosts counts the feeds that play, fills aside.
	hosts   int
	lineage []protocol.NodeID
	readers []*Reader
	// woken and pumped are the log's Order when readers and feeds last saw it.
	woken, pumped uint64
	gather        gatherer

	counters
}

func (e *Engine) addStream(name protocol.StreamName, media protocol.Media, now time.Time) *liveStream {
	s := &liveStream{engine: e, name: name, media: media, log: newLog(media), began: now}
	for lane := range s.log.Lanes() {
		s.channels = append(s.channels, channelOf(media, lane))
		s.lanes = append(s.lanes, merge.NewLane(lane, s.log, &s.tally))
	}
	s.rhythms = make([]rhythm, len(s.lanes))
	s.trace(now)
	e.streams[name] = s
	return s
}

func newLog(media protocol.Media) *buffer.Log {
	var rtp []bool
	for _, track := range media.Tracks {
		rtp = append(rtp, !track.Bare)
	}
	return buffer.New(rtp)
}

// Vacate tells a stream's hosts to move to other relayers, or stops telling
// them. It returns how many are still fed.
func (e *Engine) Vacate(name protocol.StreamName, on bool) (hosts int) {
	e.lock()
	defer e.unlock()
	if s := e.streams[name]; s != nil {
		s.leaving, hosts = on, s.hosts
	}
	return hosts
}

// Drop ends a stream that this node was receiving, with its sessions and readers.
func (e *Engine) Drop(name protocol.StreamName) {
	now := e.lock()
	defer e.unlock()
	if s := e.streams[name]; s != nil && s.dish == nil {
		e.drop(s, now)
	}
}

func (e *Engine) drop(s *liveStream, now time.Time) {
	for _, end := range e.ends {
		if l := end.base(); l.stream == s {
			l.signal(&protocol.Close{Session: l.id})
			e.lose(end, "the node no longer has the stream", now)
		}
	}
	s.ended = true
	s.wakeReaders()
	delete(e.streams, s.name)
}

// Describe updates the formats of a stream that this node receives.
func (e *Engine) Describe(name protocol.StreamName, media protocol.Media) {
	e.lock()
	defer e.unlock()
	if s := e.streams[name]; s != nil && s.dish == nil && media.Check() == nil && s.media.Same(media) {
		s.media = media
	}
}

// step moves the stream on, after packets have come or time has passed.
func (s *liveStream) step(now time.Time) {
	if s.ended {
		return
	}
	s.advance(now)
	s.steer(now)
	for _, p := range s.pulls {
		p.tick(now)
	}
	if s.woken != s.log.Order() {
		s.woken = s.log.Order()
		s.wakeReaders()
	}
	s.pumpFeeds(now)
}

// advance merges what the upstreams have brought.
func (s *liveStream) advance(now time.Time) {
	before, terms := s.log.Newest(), s.terms(now)
	for id, lane := range s.lanes {
		next := s.log.Next(stream.Lane(id))
		outcome := lane.Advance(now, terms)
		if outcome.Help {
			s.callHelp(outcome.Dish, now)
			terms = s.terms(now)
		}
		s.engine.wakeBy(outcome.Wake)
		if grown := s.log.Next(stream.Lane(id)) - next; grown > 0 {
			s.rhythms[id].beat(now)
			s.packets += int64(grown)
		}
	}
	switch {
	case before.Equal(s.log.Newest()):
	case before.IsZero():
		s.engine.emit(Flowing{s.name})
	default:
		s.longestPause = max(s.longestPause, now.Sub(before))
	}
	s.noteLoss(now)
}

func (s *liveStream) pumpFeeds(now time.Time) {
	order := s.log.Order()
	if s.dish != nil {
		order += s.dish.heard.Order()
	}
	if s.pumped != order {
		s.pumped = order
		s.gather.arrived(s.hosts >= gatherHosts && s.midPicture(), now)
	} else if s.gather.until.IsZero() {
		return
	}
	if !s.engine.passed(s.gather.until, now) {
		return
	}
	s.gather.until = time.Time{}
	for _, f := range s.feeds {
		f.pump(now)
	}
}

// midPicture reports whether the newest packet is video that does not end a picture.
func (s *liveStream) midPicture() bool {
	for lane := range s.log.Lanes() {
		if last := s.log.Last(lane); last != nil && last.Order == s.log.Order() {
			marker := s.log.IsRTP(lane) && len(last.Data) > 1 && last.Data[1]&0x80 != 0
			return s.channels[lane] == videoRTP && !marker
		}
	}
	return false
}

func (s *liveStream) wakeReaders() {
	for _, r := range s.readers {
		select {
		case r.wake <- struct{}{}:
		default:
		}
	}
}

// trace works out whence this node has the stream, and tells its hosts of a change.
func (s *liveStream) trace(now time.Time) {
	var lineage []protocol.NodeID
	if s.main != nil && !s.main.loops() {
		lineage = slices.Clone(s.main.lineage)
	}
	if lineage = append(lineage, s.engine.self); slices.Equal(lineage, s.lineage) {
		return
	}
	s.lineage = lineage
	for _, f := range s.feeds {
		f.sendStatus(0, now)
	}
}

func (s *liveStream) bytesPerSecond() (sum float64) {
	for lane := range s.log.Lanes() {
		sum += s.log.BytesPerSecond(lane)
	}
	return sum
}

// rate is what the node reports. A dish gives the peaks, since the server plans by
// it. A host's peaks would be those of its opening burst or of a failover.
func (s *liveStream) rate() protocol.Rate {
	if s.dish == nil {
		return protocol.Rate(8 * s.log.LastSecond())
	}
	return protocol.Rate(8 * s.bytesPerSecond())
}
