package framing

import "charms/peer/internal/mpeg"

// keyFinder tells in which groups a keyframe begins, once for each keyframe.
type keyFinder struct {
	pid   mpeg.PID // 0 until a PMT has named the video
	video mpeg.Video
	key   bool // in the group
	told  bool // of the picture in hand
}

func (k *keyFinder) follow(e mpeg.Element) {
	if e.PID != k.pid || e.Codec != k.video.Codec {
		*k = keyFinder{pid: e.PID, video: mpeg.Video{Codec: e.Codec}}
	}
}

func (k *keyFinder) add(p mpeg.Packet) {
	const videoStreams = 0xe0
	if p.PID() != k.pid && (k.pid != 0 || p.StreamID()&0xf0 != videoStreams) {
		return
	}
	seen := k.video.TS(p)
	announced := p.RandomAccess() && p.UnitStart()
	k.told = k.told && !seen.Begins
	if announced || seen.Key && !k.told {
		k.key, k.told = true, true
	}
}

// found ends a group. Where that is before a picture's first slice, its parameter sets decide.
func (k *keyFinder) found() bool {
	promised := !k.told && k.video.Promising()
	key := k.key || promised
	k.key, k.told = false, k.told || promised
	return key
}
