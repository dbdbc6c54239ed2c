package movie

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"iter"
	"math"
	"os"
	"slices"
	"time"

	"charms/peer/internal/play/frames"
	"charms/peer/internal/play/rtptime"
)

// This file makes the index of an MP4: one row on disk for each sample.

const (
	videoRate = 90000
	// maxFormats bounds how often a track's format may change to a new one.
	maxFormats = 32
	// soundSlack is how far sound may stray from its timestamps: less than lips show.
	soundSlack = 25 * time.Millisecond
	// maxBackward is more than tracks are ever moved into step. Beyond it the clock has jumped.
	maxBackward = 10 * time.Second
)

var be = binary.BigEndian

// sample is a row of the index.
type sample struct {
	// offset counts from the first sample.
	offset         int64
	size, checksum uint32
	// slot is where its frame was completed, and from is one that leads up to it.
	slot, from int
	// dts is in its track's ticks, and lead is how much later it is shown.
	dts           int64
	lead          uint32
	track, format uint8
	key           bool
}

const rowSize = 39

func (s *sample) appendTo(b []byte) []byte {
	b = be.AppendUint32(be.AppendUint32(be.AppendUint64(b, uint64(s.offset)), s.size), s.checksum)
	b = be.AppendUint32(be.AppendUint32(b, uint32(s.slot)), uint32(s.from))
	if b = append(be.AppendUint32(be.AppendUint64(b, uint64(s.dts)), s.lead), s.track, s.format, 0); s.key {
		b[len(b)-1] = 1
	}
	return b
}

func parseSample(b []byte) sample {
	return sample{
		offset: int64(be.Uint64(b)), size: be.Uint32(b[8:]), checksum: be.Uint32(b[12:]), slot: int(be.Uint32(b[16:])), from: int(be.Uint32(b[20:])),
		dts: int64(be.Uint64(b[24:])), lead: be.Uint32(b[32:]), track: b[36], format: b[37], key: b[38] != 0,
	}
}

// track is what the head says of a track, beside its rows.
type track struct {
	number   int
	language string
	rate     int
	formats  []*frames.Format
	samples  int
	// first and last are samples, step is the last one's duration, and end when nothing more is shown.
	first, last sample
	step, end   int64

	shift time.Duration
	// broken leaves pictures out until a keyframe, and notBefore those that lead an open one.
	broken    bool
	notBefore time.Duration
}

// index is the rows of all tracks, in the file's order.
type index struct {
	file   *os.File
	rows   int64
	bytes  int64
	tracks []*track
}

func (x *index) build(ctx context.Context, d *demuxer, languages []string) error {
	tracks := make([]track, 1+len(d.sounds))
	out := bufio.NewWriter(x.file)
	var payload, row []byte
	keySlot := 0
	for {
		f, err := d.next()
		if errors.Is(err, io.EOF) {
			break
		}
		if err = errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		s, ok := tracks[f.track].place(f.Frame)
		if !ok {
			continue
		}
		if f.Key && f.Video || tracks[0].samples == 0 {
			keySlot = d.slot
		}
		payload = appendPayload(payload[:0], f.Frame)
		s.offset, s.size, s.checksum = x.bytes, uint32(len(payload)), crc32.ChecksumIEEE(payload)
		s.track, s.slot, s.from = uint8(f.track), d.slot, max(0, keySlot-1)
		x.rows, x.bytes, row = x.rows+1, x.bytes+int64(s.size), s.appendTo(row[:0])
		_, _ = out.Write(row) // Flush reports it
	}
	for i := range tracks {
		if t := &tracks[i]; t.samples > 0 {
			if t.number = i; i > 0 && d.sounds[i-1] < len(languages) {
				t.language = languages[d.sounds[i-1]]
			}
			x.tracks = append(x.tracks, t)
		}
	}
	return out.Flush()
}

// place gives a frame its times and its format, or reports that it is left out.
func (t *track) place(f frames.Frame) (s sample, ok bool) {
	format := slices.IndexFunc(t.formats, func(known *frames.Format) bool { return known == f.Format || known.Same(f.Format) })
	if format < 0 {
		if len(t.formats) > 0 && t.formats[0].Codec != f.Format.Codec || len(t.formats) == maxFormats {
			return s, false
		}
		format, t.formats = len(t.formats), append(t.formats, f.Format)
	}
	if f.Video {
		s, ok = t.placePicture(f)
	} else {
		s, ok = t.placeSound(f)
	}
	if !ok {
		return s, false
	}
	if s.format = uint8(format); t.samples == 0 {
		t.first, t.end = s, math.MinInt64
	}
	t.samples, t.last, t.end = t.samples+1, s, max(t.end, s.dts+int64(s.lead)+t.step)
	return s, true
}

// ticks converts a time. Across a jump that the file cannot hold, the track simply goes on.
func (t *track) ticks(at time.Duration) int64 {
	const maxHole = 3 * time.Hour // a duration has 31 bits
	if jump := at + t.shift - rtptime.Duration(t.last.dts+t.step, t.rate); t.samples > 0 && (jump < -maxBackward || jump > maxHole) {
		t.shift -= jump
	}
	return rtptime.Ticks(at+t.shift, t.rate)
}

func (t *track) placePicture(f frames.Frame) (sample, bool) {
	if t.samples == 0 {
		t.rate, t.step, t.broken = videoRate, videoRate/25, true
	}
	// A picture that refers to one that is missing would be shown damaged.
	if t.broken = t.broken || f.AfterLoss; f.Key {
		if t.notBefore = math.MinInt64; t.broken {
			t.broken, t.notBefore = false, f.PTS
		}
	}
	if t.broken || f.PTS < t.notBefore {
		return sample{}, false
	}
	s := sample{dts: t.ticks(min(f.DTS, f.PTS)), key: f.Key}
	if t.samples > 0 {
		s.dts = max(s.dts, t.last.dts+1)
		t.step = min(s.dts-t.last.dts, videoRate)
	}
	s.lead = uint32(min(max(rtptime.Ticks(f.PTS+t.shift, t.rate)-s.dts, 0), math.MaxInt32))
	return s, true
}

// placeSound lets one frame follow the last, unless it strays too far.
func (t *track) placeSound(f frames.Frame) (sample, bool) {
	if t.samples == 0 {
		t.rate = f.Format.Rate
	}
	s := sample{dts: t.ticks(f.PTS), key: true}
	due, slack := t.last.dts+t.step, rtptime.Ticks(max(soundSlack, f.Duration/2), t.rate)
	switch {
	case t.samples == 0 || s.dts > due+slack:
	case s.dts < due-slack:
		return s, false
	default:
		s.dts = due
	}
	t.step = max(1, rtptime.Ticks(f.Duration, t.rate))
	return s, true
}

// rowReader returns a function that reads the rows from one on, and then io.EOF.
func (x *index) rowReader(from int64) func() (sample, error) {
	in := bufio.NewReader(io.NewSectionReader(x.file, from*rowSize, (x.rows-from)*rowSize))
	var row [rowSize]byte
	return func() (sample, error) {
		_, err := io.ReadFull(in, row[:])
		return parseSample(row[:]), err
	}
}

// of yields a track's samples. It stores what went wrong in failed.
func (x *index) of(t *track, failed *error) iter.Seq[sample] {
	return func(yield func(sample) bool) {
		for next := x.rowReader(0); ; {
			s, err := next()
			if err != nil && !errors.Is(err, io.EOF) {
				*failed = err
			}
			if err != nil || int(s.track) == t.number && !yield(s) {
				return
			}
		}
	}
}

// rowAt returns the row of the sample that an offset lies in, and where that begins.
func (x *index) rowAt(offset int64) (row, start int64, err error) {
	var b [rowSize]byte
	for end := x.rows; end-row > 1; {
		middle := (row + end) / 2
		if _, err := x.file.ReadAt(b[:], middle*rowSize); err != nil {
			return 0, 0, err
		}
		if at := parseSample(b[:]).offset; at <= offset {
			row, start = middle, at
		} else {
			end = middle
		}
	}
	return row, start, nil
}
