// Package fault judges what a stream holds. A link can be in perfect health and
// the screen still black: the stream may be scrambled, lack a track, or have no
// keyframe. A dish judges its source, and a host what it gets. It touches no clock.
package fault

import (
	"slices"
	"strings"
	"time"

	"charms/peer/internal/framing"
	"charms/peer/internal/mpeg"
	"charms/peer/internal/sdp"
	"charms/peer/internal/sequence"
	"charms/peer/internal/stream"
	"charms/protocol"
)

const (
	// silence is how long a track may bring nothing while others flow. One that
	// has paused before, as slides do, gets twice that pause, up to longestSilence.
	silence, longestSilence = 5 * time.Second, 20 * time.Second
	// scrambledFor outlasts the moment that a card takes to answer.
	scrambledFor = 2 * time.Second
	// firstKey is as long as a class waits before it wonders. Once a keyframe
	// has come the encoder is known to send them, and some do only once a minute.
	firstKey, nextKey = 10 * time.Second, 150 * time.Second
)

// Fault is what is wrong with a stream, in a sentence for a teacher. It is empty if nothing is.
type Fault string

// The faults. The classroom's page translates them by their text.
const (
	Scrambled    Fault = "The lecture is scrambled, so it cannot be played. The receiver at the dish needs its smart card or key."
	NoProgramme  Fault = "The source does not list its picture and sound, so they cannot be played. The receiver must pass the PAT and the PMT."
	NoMedia      Fault = "The source sends neither picture nor sound."
	NoVideo      Fault = "The source sends no picture."
	VideoStopped Fault = "The picture has stopped at the source."
	NoKeyframe   Fault = "No keyframe has come from the source, so the picture cannot start. The encoder should send one every few seconds."
	NoSound      Fault = "The source sends no sound."
	SoundStopped Fault = "The sound has stopped at the source."
	SilentTrack  Fault = "One of the source's tracks is silent."
)

var byGravity = [...]Fault{Scrambled, NoProgramme, NoMedia, NoVideo, VideoStopped, NoKeyframe, NoSound, SoundStopped, SilentTrack}

// Verdict is a stream's state. Its zero value says that nothing is known to be wrong.
type Verdict struct {
	Fault Fault
	// ListedTracks counts the tracks of video and sound, and MissingTracks those that do not come, or cannot be read.
	MissingTracks, ListedTracks int
}

// Judge follows one stream. It is not safe for concurrent use.
type Judge struct {
	media protocol.Media
	// The present run of packets, with no long silence in it.
	began, lastAt time.Time
	tracks        []track
	// A stream of MPEG-TS has its tracks inside the one on this lane.
	tables *mpeg.Tables
	lane   stream.Lane
	early  early
}

// NewJudge returns a judge for a stream with this media.
func NewJudge(media protocol.Media) *Judge { return &Judge{media: media} }

// Describe begins anew if the stream now has other tracks.
func (j *Judge) Describe(media protocol.Media) {
	if !media.Same(j.media) {
		*j = Judge{}
	}
	j.media = media
}

func (j *Judge) begin(at time.Time) {
	*j = Judge{media: j.media, began: at, lastAt: at}
	for i, t := range j.media.Tracks {
		if t.Bare || slices.ContainsFunc(t.Formats, sdp.IsTS) {
			j.tracks, j.tables, j.lane = nil, new(mpeg.Tables), stream.MediaLane(i)
			return
		}
		kind := map[string]mpeg.Kind{"video": mpeg.KindVideo, "audio": mpeg.KindSound}[t.Kind]
		keyed := !slices.ContainsFunc(t.Formats, func(f protocol.Format) bool { return !sequence.FindsKeyframes(f.Encoding) })
		next := track{kind: kind, keyed: keyed, since: at}
		if len(t.Formats) == 1 && !describesSets(t.Formats[0]) {
			next.unconfigured = setsReader(mpeg.VideoCodec(t.Formats[0].Encoding))
		}
		j.tracks = append(j.tracks, next)
	}
}

func describesSets(format protocol.Format) bool {
	params := strings.ToLower(format.Params)
	return strings.Contains(params, "sprop-parameter-sets=") || strings.Contains(params, "sprop-sps=")
}

// Take notes the stream's next packet.
func (j *Judge) Take(p *stream.Packet) {
	if p.Lane.IsControl() {
		return
	}
	if p.At.Sub(j.lastAt) > silence {
		j.begin(p.At)
	}
	if p.At.After(j.lastAt) {
		j.lastAt = p.At
	}
	if i := p.Lane.Track(); j.tables == nil && i < len(j.tracks) {
		j.tracks[i].hearRTP(p, j.lastAt)
	} else if j.tables != nil && p.Lane == j.lane {
		j.takeTS(p)
	}
}

func (j *Judge) takeTS(p *stream.Packet) {
	if p.Key && j.tables.Programme().Map == nil {
		j.early.keyAt = j.lastAt
	}
	data := p.Data
	// A dish of the first release leaves RTP on, and packets cut anywhere.
	if header, ok := sequence.ParseRTP(data); ok && !j.media.Tracks[j.lane.Track()].Bare {
		data = header.Payload(data)
	}
	for packet := range framing.PacketsIn(data) {
		if j.tables.Add(packet) {
			j.followProgramme()
		} else if j.tables.Programme().Map == nil {
			j.early.take(packet)
		}
		for i := range j.tracks {
			if t := &j.tracks[i]; t.pid == packet.PID() && packet.HasPayload() {
				t.hearTS(packet, j.lastAt)
			}
		}
	}
	for i := range j.tracks {
		if p.Key {
			j.tracks[i].keyAt = j.lastAt
		}
	}
}

func (j *Judge) followProgramme() {
	before := j.tracks
	j.tracks = nil
	video, _ := j.tables.Programme().First(mpeg.KindVideo)
	for _, e := range j.tables.Programme().Elements {
		if i := slices.IndexFunc(before, func(t track) bool { return t.pid == e.PID && t.kind == e.Kind }); i >= 0 {
			j.tracks = append(j.tracks, before[i])
		} else if e.Kind == mpeg.KindSound || e == video {
			j.tracks = append(j.tracks, j.early.track(e, j.lastAt))
		}
	}
}

// Verdict returns what is wrong now. A stream that is wholly silent has no fault: that is another matter.
func (j *Judge) Verdict(now time.Time) Verdict {
	if now.Sub(j.lastAt) > silence {
		return Verdict{}
	}
	if j.tables != nil && len(j.tracks) == 0 && j.lastAt.Sub(j.began) > silence && !j.hearsUnknown() {
		return Verdict{Fault: NoProgramme, MissingTracks: protocol.MaxTracks}
	}
	var verdict Verdict
	var faults []Fault
	for _, t := range j.tracks {
		if t.kind != mpeg.KindOther {
			verdict.ListedTracks++
		}
		fault := t.fault(j.lastAt)
		if fault == "" {
			continue
		}
		if fault != NoKeyframe {
			verdict.MissingTracks++
		}
		if slices.ContainsFunc(j.tracks, func(other track) bool { return other.kind == t.kind && other.fault(j.lastAt) == "" }) && fault != NoKeyframe {
			fault = SilentTrack
		}
		faults = append(faults, fault)
	}
	if verdict.MissingTracks > 1 && verdict.MissingTracks == verdict.ListedTracks {
		faults = append(faults, NoMedia)
	}
	for _, fault := range byGravity {
		if slices.Contains(faults, fault) {
			verdict.Fault = fault
			break
		}
	}
	return verdict
}

// hearsUnknown reports whether a listed stream comes. Where none is known as sound or video, a player may yet know it.
func (j *Judge) hearsUnknown() bool {
	return slices.ContainsFunc(j.tables.Programme().Elements, func(e mpeg.Element) bool { return j.tables.Heard(e.PID) })
}
