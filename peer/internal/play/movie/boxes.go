package movie

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"
	"math"
	"os"
	"time"

	"golang.org/x/text/language"

	"charms/peer/internal/play/fragments"
	"charms/peer/internal/play/frames"
	"charms/peer/internal/play/rtptime"
)

// This file writes the head of an MP4 (ISO 14496-12). Each sample is a chunk of
// its own. Libraries build the tables in memory, which grows with the lecture.

// movieRate is the clock of the edit lists.
const movieRate = 90000

// identity is the matrix that neither turns nor scales.
var identity = []uint32{1 << 16, 0, 0, 0, 1 << 16, 0, 0, 0, 1 << 30}

// boxWriter writes boxes whose sizes are filled in afterwards. Its first error sticks.
type boxWriter struct {
	file *os.File
	out  *bufio.Writer
	at   int64
	err  error
}

func (w *boxWriter) bytes(b []byte) {
	n, _ := w.out.Write(b) // Flush reports it
	w.at += int64(n)
}

func (w *boxWriter) words(words ...uint32) {
	for _, word := range words {
		w.bytes(be.AppendUint32(w.out.AvailableBuffer(), word))
	}
}

func (w *boxWriter) long(n int64) { w.words(uint32(n>>32), uint32(n)) }

func (w *boxWriter) patch(at int64, word uint32) {
	err := w.out.Flush()
	if err == nil {
		_, err = w.file.WriteAt(be.AppendUint32(nil, word), at)
	}
	if w.err == nil {
		w.err = err
	}
}

func (w *boxWriter) box(name string, fill func()) {
	start := w.at
	w.words(0)
	w.bytes([]byte(name))
	fill()
	w.patch(start, uint32(w.at-start))
}

// table writes a box of version 0 that counts its entries, each of which is given to add.
func (w *boxWriter) table(name string, fill func(add func(...uint32))) {
	w.box(name, func() {
		w.words(0, 0)
		at, count := w.at-4, uint32(0)
		fill(func(entry ...uint32) {
			count++
			w.words(entry...)
		})
		w.patch(at, count)
	})
}

// runs writes a table of how often each value repeats.
func (w *boxWriter) runs(name string, values iter.Seq[uint32]) {
	w.table(name, func(add func(...uint32)) {
		var count, last uint32
		for value := range values {
			if count > 0 && value != last {
				add(count, last)
				count = 0
			}
			count, last = count+1, value
		}
		add(count, last)
	})
}

func (t *track) start() time.Duration {
	return rtptime.Duration(t.first.dts+int64(t.first.lead), t.rate)
}

// writeHead writes all that comes before the first sample, which is said to be at base.
func writeHead(file *os.File, x *index, base int64) (size int64, err error) {
	w := &boxWriter{file: file, out: bufio.NewWriter(io.NewOffsetWriter(file, 0))}
	origin, end := time.Duration(math.MaxInt64), time.Duration(math.MinInt64)
	for _, t := range x.tracks {
		origin, end = min(origin, t.start()), max(end, rtptime.Duration(t.end, t.rate))
	}
	w.box("ftyp", func() { w.bytes([]byte("isom\x00\x00\x02\x00isomiso2mp41")) })
	w.box("moov", func() {
		w.box("mvhd", func() {
			w.words(1<<24, 0, 0, 0, 0, movieRate)
			w.long(rtptime.Ticks(end-origin, movieRate))
			w.words(1<<16, 1<<24, 0, 0)
			w.words(identity...)
			w.words(0, 0, 0, 0, 0, 0, uint32(len(x.tracks)+1))
		})
		for i, t := range x.tracks {
			w.box("trak", func() { w.track(x, i, t.start()-origin, base) })
		}
	})
	w.words(1)
	w.bytes([]byte("mdat"))
	w.long(16 + x.bytes)
	return w.at, errors.Join(w.err, w.out.Flush())
}

func (w *boxWriter) track(x *index, i int, delay time.Duration, base int64) {
	t := x.tracks[i]
	entries, shown, err := describe(t.formats)
	if err != nil {
		w.err = err
		return
	}
	empty := rtptime.Ticks(delay, movieRate)
	length := rtptime.Ticks(rtptime.Duration(t.end, t.rate)-t.start(), movieRate)
	const enabled, inMovie = 1, 2
	flags, group, volume, handler := uint32(enabled|inMovie), uint32(0), uint32(0), "vide"
	if t.number > 0 {
		if group, volume, handler = 1, 1<<24, "soun"; i > 0 && x.tracks[i-1].number > 0 {
			flags = inMovie // a player takes one of the group
		}
	}
	w.box("tkhd", func() {
		w.words(1<<24|flags, 0, 0, 0, 0, uint32(i+1), 0)
		w.long(empty + length)
		w.words(0, 0, group, volume)
		w.words(identity...)
		w.bytes(shown)
	})
	w.box("edts", func() {
		w.box("elst", func() {
			w.words(1<<24, 1+uint32(min(empty, 1)))
			if empty > 0 {
				w.long(empty)
				w.words(math.MaxUint32, math.MaxUint32, 1<<16)
			}
			w.long(length)
			w.words(0, t.first.lead, 1<<16)
		})
	})
	w.box("mdia", func() {
		w.box("mdhd", func() {
			w.words(1<<24, 0, 0, 0, 0, uint32(t.rate))
			w.long(t.last.dts + t.step - t.first.dts)
			w.words(packLanguage(t.language) << 16)
		})
		w.box("hdlr", func() {
			w.words(0, 0)
			w.bytes(append([]byte(handler), make([]byte, 13)...))
		})
		w.box("minf", func() {
			if t.number == 0 {
				w.box("vmhd", func() { w.words(1, 0, 0) })
			} else {
				w.box("smhd", func() { w.words(0, 0) })
			}
			w.box("dinf", func() { w.table("dref", func(add func(...uint32)) { add(12, be.Uint32([]byte("url ")), 1) }) })
			w.box("stbl", func() {
				w.box("stsd", func() {
					w.words(0, uint32(len(t.formats)))
					w.bytes(entries)
				})
				w.sampleTables(t, x.of(t, &w.err), base)
			})
		})
	})
}

func (w *boxWriter) sampleTables(t *track, samples iter.Seq[sample], base int64) {
	w.runs("stts", func(yield func(uint32) bool) {
		last := t.first.dts
		for s := range samples {
			if s.dts > last && !yield(uint32(s.dts-last)) {
				return
			}
			last = s.dts
		}
		yield(uint32(t.step))
	})
	if t.number == 0 {
		w.runs("ctts", func(yield func(uint32) bool) {
			samples(func(s sample) bool { return yield(s.lead) })
		})
		w.table("stss", func(add func(...uint32)) {
			number := uint32(0)
			for s := range samples {
				if number++; s.key {
					add(number)
				}
			}
		})
	}
	w.table("stsc", func(add func(...uint32)) {
		number, format := uint32(0), uint32(0)
		for s := range samples {
			if number++; uint32(s.format)+1 != format {
				format = uint32(s.format) + 1
				add(number, 1, format)
			}
		}
	})
	w.box("stsz", func() {
		w.words(0, 0, uint32(t.samples))
		for s := range samples {
			w.words(s.size)
		}
	})
	w.box("co64", func() {
		w.words(0, uint32(t.samples))
		for s := range samples {
			w.long(base + s.offset)
		}
	})
}

// describe returns a track's sample entries, and the width and height at which
// the first is shown. Both are taken from the head that a browser is given.
func describe(formats []*frames.Format) (entries, shown []byte, err error) {
	for i, format := range formats {
		head, err := fragments.Head(format)
		if err != nil {
			return nil, nil, fmt.Errorf("%w: MP4 cannot describe its %s: %w", ErrCodec, format.Codec, err)
		}
		if tkhd := child(head, "moov", "trak", "tkhd"); i == 0 {
			shown = tkhd[len(tkhd)-8:]
		}
		entries = append(entries, child(head, "moov", "trak", "mdia", "minf", "stbl", "stsd")[8:]...)
	}
	return entries, shown, nil
}

// child returns the body of a box, which must be there, by its path.
func child(boxes []byte, path ...string) []byte {
	for _, name := range path {
		for !bytes.Equal(boxes[4:8], []byte(name)) {
			boxes = boxes[be.Uint32(boxes):]
		}
		boxes = boxes[8:be.Uint32(boxes)]
	}
	return boxes
}

// packLanguage gives the three letters of ISO 639-2 in five bits each.
func packLanguage(name string) (packed uint32) {
	code := "und"
	if tag, err := language.Parse(name); err == nil && tag != language.Und {
		base, _ := tag.Base()
		code = base.ISO3()
	}
	for _, letter := range []byte(code) {
		packed = packed<<5 | uint32(letter-0x60)&0x1f
	}
	return packed
}
