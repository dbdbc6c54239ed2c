package fault

import (
	"time"

	"charms/peer/internal/mpeg"
	"charms/peer/internal/sequence"
	"charms/peer/internal/stream"
)

// track is a track of RTP, or the first video or any sound of a programme.
type track struct {
	kind  mpeg.Kind
	pid   mpeg.PID
	keyed bool // keyframes can be told in its codec
	// unconfigured reads H.264 or H.265 until its parameter sets have come, and is otherwise nil.
	unconfigured *mpeg.Video

	since, heardAt, keyAt time.Time
	pause                 time.Duration // its longest
	scrambledSince        time.Time
	pesScrambled          bool
}

// setsReader returns nil for a codec without parameter sets.
func setsReader(codec mpeg.Codec) *mpeg.Video {
	if codec != mpeg.H264 && codec != mpeg.H265 {
		return nil
	}
	return &mpeg.Video{Codec: codec}
}

func (t *track) hear(at time.Time, key bool) {
	if pause := at.Sub(t.heardAt); pause < longestSilence {
		t.pause = max(t.pause, pause)
	} else {
		t.since = at
	}
	t.heardAt = at
	if key {
		t.keyAt = at
	}
}

func (t *track) hearRTP(p *stream.Packet, at time.Time) {
	t.hear(at, p.Key)
	if t.unconfigured == nil {
		return
	}
	if header, ok := sequence.ParseRTP(p.Data); ok {
		t.unconfigured.RTP(header.Payload(p.Data))
		t.noteSets()
	}
}

func (t *track) noteSets() {
	if t.unconfigured.Configured() {
		t.unconfigured = nil
	}
}

func (t *track) hearTS(p mpeg.Packet, at time.Time) {
	t.hear(at, false)
	if t.unconfigured != nil {
		t.unconfigured.TS(p)
		t.noteSets()
	}
	if p.StreamID() != 0 {
		header, _ := mpeg.ParsePES(p.Payload())
		t.pesScrambled = header.Scrambled
	}
	if !p.Scrambled() && !t.pesScrambled {
		t.scrambledSince = time.Time{}
	} else if t.scrambledSince.IsZero() {
		t.scrambledSince = at
	}
}

// fault judges a track at the time of the stream's last packet.
func (t track) fault(now time.Time) Fault {
	missing, stopped := NoVideo, VideoStopped
	if t.kind == mpeg.KindSound {
		missing, stopped = NoSound, SoundStopped
	}
	switch {
	case t.kind == mpeg.KindOther: // subtitles are silent for long
	case t.heardAt.IsZero() && now.Sub(t.since) > silence:
		return missing
	case !t.heardAt.IsZero() && now.Sub(t.heardAt) > min(max(silence, 2*t.pause), longestSilence):
		return stopped
	case !t.scrambledSince.IsZero() && now.Sub(t.scrambledSince) > scrambledFor:
		return Scrambled
	case t.kind == mpeg.KindVideo && t.keyed && now.Sub(t.since) > firstKey && (t.keyAt.IsZero() || t.unconfigured != nil || now.Sub(t.keyAt) > nextKey):
		return NoKeyframe
	}
	return ""
}
