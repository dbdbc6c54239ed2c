// Package rtptime puts the RTP tracks of a stream on one clock that runs on
// through encoder restarts.
//
// A track is a series of runs, each from one start of the encoder. A run is
// first placed by its arrival. The leading track (the first video) then stays
// put, and the others are moved to where the source's sender reports say that
// they belong beside it.
package rtptime

import (
	"slices"
	"time"

	"github.com/pion/rtp"

	"charms/peer/internal/stream"
	"charms/protocol"
)

const (
	// maxMissing is the longest jump in sequence numbers that is taken for loss (RFC 3550, A.1).
	maxMissing = 3000
	// maxSkew is the most that reports may move a track; beyond it their clocks are unrelated.
	maxSkew = 10 * time.Second
	// minSkew is less than anyone notices, and spares the sound a click at each report.
	minSkew = 40 * time.Millisecond
	// maxReportAge tells a run's reports from those of an earlier run with the same SSRC.
	maxReportAge = time.Minute
	// strayWindow is how long after a declared payload type other types count as strays.
	strayWindow = time.Second
	// firstDynamic is the lowest payload type that only an SDP gives a meaning.
	firstDynamic = 96
	// usualRate stands in for a clock rate that nobody declared.
	usualRate = 90000
)

// Packet is an RTP packet and its place. It is valid until the next call of Place.
type Packet struct {
	rtp.Packet
	// Format is what the packet holds. A dynamic payload type that the SDP did
	// not declare is taken for the track's first, as long as that is not heard.
	Format protocol.Format
	// Time is the timestamp on the common clock, which starts at the first packet.
	Time time.Duration
	// Rate is the track's clock rate; it is never 0.
	Rate int
	// Fresh marks the first packet of a run.
	Fresh bool
	// Missing counts the packets of this run lost just before this one. Those that thinning left out do not count.
	Missing int
}

// Timeline follows one stream for one goroutine.
type Timeline struct {
	tracks []track
	leader int
	origin time.Time
	packet Packet
}

type track struct {
	formats []protocol.Format
	rate    int
	guessed bool // the rate is not declared

	running    bool
	ssrc       uint32
	seq        uint16
	stamp      uint32
	ticks      int64         // stamp, counted from the run's first
	offset     time.Duration // the time of the run's first
	step       time.Duration // the shortest change of timestamp in this run
	missing    int
	at         time.Time
	declaredAt time.Time

	report    Report
	reported  bool
	reportNew bool // no media has come since the report
}

// New returns a timeline that has seen no packet.
func New(media protocol.Media) *Timeline {
	t := &Timeline{tracks: make([]track, len(media.Tracks))}
	t.leader = max(0, slices.IndexFunc(media.Tracks, func(m protocol.Track) bool { return m.Kind == "video" }))
	for i, m := range media.Tracks {
		t.tracks[i] = track{formats: m.Formats, rate: usualRate, guessed: true}
		if len(m.Formats) > 0 && m.Formats[0].ClockRate > 0 {
			t.tracks[i].rate, t.tracks[i].guessed = m.Formats[0].ClockRate, false
		}
	}
	return t
}

// Note takes a packet of a control lane.
func (t *Timeline) Note(p stream.Packet) {
	report, ok := parseReport(p.Data)
	if !ok || p.Lane.Track() >= len(t.tracks) {
		return
	}
	tr := &t.tracks[p.Lane.Track()]
	tr.report, tr.reported, tr.reportNew = report, true, true
}

// Report returns the source's latest sender report for a track's current run.
func (t *Timeline) Report(index int) (Report, bool) {
	tr := &t.tracks[index]
	age := Duration(int64(int32(tr.stamp-tr.report.Stamp)), tr.rate)
	return tr.report, tr.running && tr.reported && tr.report.SSRC == tr.ssrc && age.Abs() < maxReportAge
}

// Place takes a packet of a media lane. It returns nil for what is not RTP,
// and for a stray of another payload type.
func (t *Timeline) Place(p stream.Packet) *Packet {
	index, out := p.Lane.Track(), &t.packet
	if index >= len(t.tracks) || out.Unmarshal(p.Data) != nil || out.Version != 2 {
		return nil
	}
	tr := &t.tracks[index]
	skipped := int(out.SequenceNumber - tr.seq - 1)
	if p.Thinned && !p.Gap {
		skipped = 0
	}
	continues := tr.running && out.SSRC == tr.ssrc && skipped < maxMissing
	if continues {
		tr.seq = out.SequenceNumber
		tr.missing += skipped
	}
	var ok bool
	if out.Format, ok = tr.format(out.PayloadType, p.At); !ok {
		return nil
	}
	if t.origin.IsZero() {
		t.origin = p.At
	}
	out.Fresh = !continues || !tr.advance(out.Timestamp, p.At)
	if out.Fresh {
		t.begin(index, p.At)
	} else if index != t.leader {
		if skew, ok := t.skew(index, t.leader); ok && skew.Abs() > minSkew {
			tr.offset += skew
		}
	}
	out.Time, out.Rate, out.Missing = tr.now(), tr.rate, tr.missing
	tr.at, tr.missing, tr.reportNew = p.At, 0, false
	return out
}

// begin starts a run with the packet being placed.
func (t *Timeline) begin(index int, at time.Time) {
	tr := &t.tracks[index]
	first := !tr.running
	if first {
		tr.offset = at.Sub(t.origin)
	} else {
		// The last packet of a run may be a B-frame, which lies before others.
		tr.offset = tr.now() + max(at.Sub(tr.at), 4*min(tr.step, 50*time.Millisecond), time.Millisecond)
		tr.reported = tr.reported && (tr.reportNew || tr.report.SSRC != tr.ssrc)
	}
	tr.running, tr.ticks, tr.step, tr.missing = true, 0, 0, 0
	tr.ssrc, tr.seq, tr.stamp = t.packet.SSRC, t.packet.SequenceNumber, t.packet.Timestamp
	if !first {
		return
	}
	for other := range t.tracks {
		if skew, ok := t.skew(index, other); ok && other != index {
			tr.offset += skew
			return
		}
	}
}

// skew returns how much later a track belongs, by its report and another's.
func (t *Timeline) skew(index, other int) (time.Duration, bool) {
	mine, ok := t.Report(index)
	theirs, theirsOK := t.Report(other)
	if !ok || !theirsOK {
		return 0, false
	}
	skew := t.tracks[other].timeOf(theirs.Stamp) + mine.Wall.Sub(theirs.Wall) - t.tracks[index].timeOf(mine.Stamp)
	return skew, skew.Abs() < maxSkew
}

func (tr *track) now() time.Duration { return tr.timeOf(tr.stamp) }

func (tr *track) timeOf(stamp uint32) time.Duration {
	return tr.offset + Duration(tr.ticks+int64(int32(stamp-tr.stamp)), tr.rate)
}

// advance moves on to a timestamp, unless it jumps further than reordered
// pictures and the time that has passed can explain.
func (tr *track) advance(stamp uint32, at time.Time) bool {
	ticks := int64(int32(stamp - tr.stamp))
	change := Duration(ticks, tr.rate)
	slack := max(time.Second, 8*tr.step)
	if tr.step == 0 {
		slack = maxSkew // slides may be seconds apart
	}
	if !tr.guessed && (change < -slack || change > at.Sub(tr.at)+2*slack) {
		return false
	}
	if change != 0 && (tr.step == 0 || change.Abs() < tr.step) {
		tr.step = change.Abs()
	}
	tr.stamp, tr.ticks = stamp, tr.ticks+ticks
	return true
}

func (tr *track) format(payloadType uint8, at time.Time) (protocol.Format, bool) {
	for _, f := range tr.formats {
		if f.PayloadType == payloadType {
			tr.declaredAt = at
			return f, true
		}
	}
	if !tr.declaredAt.IsZero() && at.Sub(tr.declaredAt) < strayWindow {
		return protocol.Format{}, false
	}
	if payloadType >= firstDynamic && len(tr.formats) > 0 {
		return tr.formats[0], true
	}
	return protocol.Format{PayloadType: payloadType}, true
}
