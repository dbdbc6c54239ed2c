package frames

// mpegHeader starts a frame of MPEG audio, of any version and layer.
// mediacommon knows only MPEG-1, whose lowest rate is 32 kHz.
type mpegHeader [4]byte

// mpegBitrates is in units of 8 kbit/s: for layers I to III of MPEG-1, then of the later versions.
var mpegBitrates = [2][3][16]int{{
	{0, 4, 8, 12, 16, 20, 24, 28, 32, 36, 40, 44, 48, 52, 56},
	{0, 4, 6, 7, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48},
	{0, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40},
}, {
	{0, 4, 6, 7, 8, 10, 12, 14, 16, 18, 20, 22, 24, 28, 32},
	{0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 18, 20},
	{0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 18, 20},
}}

func (h mpegHeader) isMPEG1() bool { return h[1]>>3&3 == 3 }
func (h mpegHeader) layer() int    { return 4 - int(h[1]>>1&3) }

// rate is 0 for the values that the standard reserves.
func (h mpegHeader) rate() int {
	quarters := [4]int{1, 0, 2, 4}[h[1]>>3&3] // MPEG-2.5, reserved, MPEG-2, MPEG-1
	return [4]int{44100, 48000, 32000}[h[2]>>2&3] * quarters / 4
}

func (h mpegHeader) channels() int {
	if h[3]>>6 == 3 {
		return 1
	}
	return 2
}

func (h mpegHeader) samples() int {
	switch {
	case h.layer() == 1:
		return 384
	case h.layer() == 3 && !h.isMPEG1():
		return 576
	}
	return 1152
}

// size returns the length of the frame, or 0 if this is no header.
func (h mpegHeader) size() int {
	if h[0] != 0xff || h[1]&0xe0 != 0xe0 || h.layer() > 3 || h.rate() == 0 {
		return 0
	}
	version, slot := 1, 1
	if h.isMPEG1() {
		version = 0
	}
	if h.layer() == 1 {
		slot = 4
	}
	slots := h.samples() / slot * mpegBitrates[version][h.layer()-1][h[2]>>4] * 1000 / h.rate()
	if slots == 0 {
		return 0
	}
	return (slots + int(h[2]>>1&1)) * slot
}

// silence returns a frame in which no band is given any bits.
func (h mpegHeader) silence() []byte {
	h[1] |= 1 // no checksum
	return append(h[:], make([]byte, h.size()-len(h))...)
}

// measureMPEG is a splitter's measure. The header's last byte has no part in the size.
func measureMPEG(data []byte) (head, size int) {
	return 0, mpegHeader{data[0], data[1], data[2]}.size()
}

// addMPEG takes one frame, as measureMPEG found it.
func (a *sounds) addMPEG(frame []byte, _ int) {
	h := mpegHeader(frame)
	if f := a.format; f == nil || f.Rate != h.rate() || f.Channels != h.channels() || f.mpeg.layer() != h.layer() {
		a.format = &Format{Codec: MPEGAudio, Rate: h.rate(), Channels: h.channels(), mpeg: h}
	}
	a.add(frame)
}
