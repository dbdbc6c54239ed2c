package sequence

import "testing"

var sps, pps = []byte{0x67, 0x42, 0, 0x1e}, []byte{0x68, 0xce}

func aggregate(header []byte, units ...[]byte) []byte {
	for _, unit := range units {
		header = append(append(header, 0, byte(len(unit))), unit...)
	}
	return header
}

func aggregateH264(units ...[]byte) []byte { return aggregate([]byte{24}, units...) }

func TestKeyframesInRTP(t *testing.T) {
	for _, c := range []struct {
		encoding, what string
		payload        []byte
		key            bool
	}{
		{"H264", "IDR", []byte{0x65, 1}, true},
		{"h264", "IDR", []byte{0x65, 1}, true},
		{"H264", "P slice", []byte{0x41, 1}, false},
		{"H264", "parameter sets", aggregateH264(sps, pps), false},
		{"H264", "aggregated IDR", aggregateH264(sps, pps, []byte{0x65}), true},
		{"H264", "first fragment of an IDR", []byte{0x7c, 0x85, 1}, true},
		{"H264", "later fragment", []byte{0x7c, 0x05, 1}, false},
		{"H264", "recovery point", []byte{6, 6, 1, 0xc4, 0x80}, true},
		{"H264", "recovery point after an escape", []byte{6, 0, 3, 0, 0, 3, 1, 6, 1, 0xc4, 0x80}, true},
		{"H264", "other SEI", []byte{6, 5, 3, 6, 6, 6, 0x80}, false},
		{"H265", "IDR", []byte{19 << 1, 1, 1}, true},
		{"H265", "trailing picture", []byte{1 << 1, 1, 1}, false},
		{"H265", "aggregated CRA", aggregate([]byte{48 << 1, 1}, []byte{35 << 1, 1}, []byte{21 << 1, 1}), true},
		{"H265", "first fragment of a CRA", []byte{49 << 1, 1, 0x80 | 21, 1}, true},
		{"H265", "last fragment", []byte{49 << 1, 1, 0x40 | 21, 1}, false},
		{"H265", "recovery point", []byte{39 << 1, 1, 6, 1, 0xc4, 0x80}, true},
		{"VP8", "keyframe", []byte{0x90, 0x80, 0x81, 0x01, 0x10}, true},
		{"VP8", "interframe", []byte{0x90, 0x80, 0x80, 0x02, 0x11}, false},
		{"VP8", "the middle of a frame", []byte{0x00, 0x10}, false},
		{"VP9", "keyframe", []byte{0x8a, 1}, true},
		{"VP9", "interframe", []byte{0xc8, 1}, false},
		{"AV1", "new sequence", []byte{0x18, 1}, true},
		{"AV1", "other", []byte{0x10, 1}, false},
		{"MPV", "sequence header", []byte{0, 0, 0, 0, 0, 0, 1, 0xb3, 1}, true},
		{"MPV", "picture", []byte{0, 0, 0, 0, 0, 0, 1, 0x00, 1}, false},
		{"MP4V-ES", "intra", []byte{0, 0, 1, 0xb6, 0x10, 1}, true},
		{"MP4V-ES", "predicted", []byte{0, 0, 1, 0xb6, 0x50}, false},
		{"JPEG", "first fragment", []byte{0, 0, 0, 0, 1}, true},
		{"JPEG", "later fragment", []byte{0, 0, 5, 0, 1}, false},
		{"X-OTHER", "anything", []byte{0x65, 1}, false},
	} {
		d := newDish(rtpTrack(c.encoding, ""))
		d.push(rtpPacket(1, 1, 1, c.payload...))
		if got := d.heard[0].Key; got != c.key {
			t.Errorf("%s, %s: key is %v", c.encoding, c.what, got)
		}
	}
}

func TestParameterSetsAreDescribedWhenTheyChange(t *testing.T) {
	declared := rtpTrack("H264", "sprop-parameter-sets=Z0IAHg==,aM4=;packetization-mode=1")
	d, next := newDish(declared), uint16(0)
	describes := func(want string, payloads ...[]byte) {
		t.Helper()
		for _, payload := range payloads {
			d.push(rtpPacket(1, next, 0, payload...))
			next++
		}
		if track, changed := d.Description(); changed != (want != "") || changed && track.Formats[0].Params != want {
			t.Errorf("changed %v to %q, want %q", changed, track.Formats[0].Params, want)
		}
	}
	idr, larger := []byte{0x7c, 0x85, 1}, []byte{0x67, 0x42, 0, 0x28}
	describes("", sps, pps, idr)
	describes("", []byte{0x68, 0xef}, []byte{0x41, 1})
	describes("sprop-parameter-sets=Z0IAKA==,aM4=,aO8=;packetization-mode=1", aggregateH264(larger, pps, larger, []byte{0x68, 0xef}), idr)
	describes("", larger, pps, []byte{0x68, 0xef}, idr)
	if declared.Formats[0].Params != "sprop-parameter-sets=Z0IAHg==,aM4=;packetization-mode=1" {
		t.Error("a description that was handed out has been changed")
	}

	d = newDish(rtpTrack("H265", ""))
	describes("sprop-vps=QAE=;sprop-sps=QgE=;sprop-pps=RAE=", []byte{32 << 1, 1}, []byte{33 << 1, 1}, []byte{34 << 1, 1}, []byte{19 << 1, 1})
}
