package fault

import (
	"time"

	"charms/peer/internal/mpeg"
)

// early is what a transport stream shows of its video before its tables say what that is.
// A host joins at a keyframe, and the next may be a minute off.
type early struct {
	pid        mpeg.PID // 0 until a PES packet of video has begun
	h264, h265 mpeg.Video
	keyAt      time.Time
}

func (e *early) take(p mpeg.Packet) {
	const videoStreams = 0xe0
	if e.pid == 0 && p.StreamID()&0xf0 == videoStreams {
		e.pid, e.h264.Codec, e.h265.Codec = p.PID(), mpeg.H264, mpeg.H265
	}
	if e.pid != 0 && p.PID() == e.pid {
		e.h264.TS(p)
		e.h265.TS(p)
	}
}

// track starts to follow an element.
func (e *early) track(element mpeg.Element, at time.Time) track {
	t := track{kind: element.Kind, pid: element.PID, keyed: mpeg.VideoCodec(string(element.Codec)) != "", since: at}
	if element.PID == e.pid {
		t.keyAt = e.keyAt
	}
	configured := element.Codec == mpeg.H264 && e.h264.Configured() || element.Codec == mpeg.H265 && e.h265.Configured()
	if element.PID != e.pid || !configured {
		t.unconfigured = setsReader(element.Codec)
	}
	return t
}
