package viewers

import (
	"encoding/binary"
	"slices"

	"github.com/bluenviron/mediacommon/v2/pkg/formats/fmp4"

	"charms/peer/internal/play/feed"
	"charms/peer/internal/play/fragments"
	"charms/peer/internal/play/rtptime"
)

// place says how far a browser's feed has got, in terms that every peer can find
// in its own reel. The browser keeps the latest, and shows it to the next peer.
type place struct {
	// Formats names the period's, and Name the last sample of its lead track.
	Formats, Name uint64
	// Ends are where each track ends, in its ticks on the browser's clock.
	Ends [tracks]int64
}

const placeSize = 8 * (2 + tracks)

func parsePlace(data []byte) *place {
	var p place
	if n, _ := binary.Decode(data, binary.BigEndian, &p); n != placeSize || min(p.Ends[pictures], p.Ends[sounds]) < 0 {
		return nil
	}
	return &p
}

// splice fits a reel's entries to what one browser has already. Every peer's
// period starts at a time of its own, and is cut into fragments at places of its
// own. So a browser that comes from another peer gets samples cut and shifted to
// follow its last without a hole or an overlap, and its decoder notices nothing.
type splice struct {
	// period is the one that the browser has begun, or nil.
	period *period
	at     place
	// shift is added to the reel's times. Samples that then start before at.Ends are left out.
	shift [tracks]int64
	// first is where a period that is joined in the middle begins.
	first fragments.Mark
	// leading is the length of the pictures after the first keyframe that refer to what came before it.
	leading int64
	// loose is set until the sound has been made to follow the last peer's to the tick.
	loose bool
	// packed numbers the fragments that were packed anew.
	packed uint32
}

// place returns nothing before there is one, also without a splice.
func (s *splice) place() []byte {
	if s == nil || s.at.Name == 0 {
		return nil
	}
	data := make([]byte, 0, placeSize)
	for _, field := range []uint64{s.at.Formats, s.at.Name, uint64(s.at.Ends[pictures]), uint64(s.at.Ends[sounds])} {
		data = binary.BigEndian.AppendUint64(data, field)
	}
	return data
}

// join returns a splice that starts at the last keyframe, and the index of its first entry; or nil.
func join(entries []*entry) (*splice, int) {
	for i, e := range slices.Backward(entries) {
		if !e.key {
			continue
		}
		leading, known := leadingPictures(entries[i:])
		if !known {
			continue
		}
		s := &splice{first: e.mark, leading: leading}
		s.at.Ends = [tracks]int64{int64(e.runs[pictures].BaseTime), int64(e.runs[sounds].BaseTime)}
		if e.period.Video != nil {
			s.at.Ends[sounds] = rtptime.Ticks(e.mark.Time, e.period.SoundRate)
		}
		return s, rewind(entries, i, s.at.Ends[sounds])
	}
	return nil, 0
}

// leadingPictures measures the pictures that follow the first entry's keyframe but are shown before it.
func leadingPictures(entries []*entry) (length int64, known bool) {
	key := entries[0]
	if key.period.Video == nil {
		return 0, true
	}
	shown := int64(key.runs[pictures].BaseTime) + int64(key.runs[pictures].Samples[0].PTSOffset)
	for _, e := range entries {
		at := int64(e.runs[pictures].BaseTime)
		for _, sample := range e.runs[pictures].Samples {
			switch pts := at + int64(sample.PTSOffset); {
			case e.period != key.period || pts > shown:
				return length, true
			case pts < shown:
				length += int64(sample.Duration)
			}
			at += int64(sample.Duration)
		}
	}
	return 0, false
}

// resume returns a splice that goes on from a place, and the index of its first entry; or nil.
func resume(entries []*entry, from place) (*splice, int) {
	for i, e := range slices.Backward(entries) {
		k := slices.Index(e.names, from.Name)
		if k < 0 || e.period.formats != from.Formats {
			continue
		}
		lead := e.period.lead()
		end := endOf(fmp4.PartTrack{BaseTime: e.runs[lead].BaseTime, Samples: e.runs[lead].Samples[:k+1]})
		s := &splice{period: e.period, at: from, loose: true}
		s.shift[lead] = from.Ends[lead] - end
		if lead == pictures {
			s.shift[sounds] = rtptime.Ticks(rtptime.Duration(s.shift[pictures], e.period.PictureRate), e.period.SoundRate)
		}
		return s, rewind(entries, i, from.Ends[sounds]-s.shift[sounds])
	}
	return nil, 0
}

// rewind goes back from an index to the entry that holds the sound at a time, since sound may be sent ahead.
func rewind(entries []*entry, index int, sound int64) int {
	p := entries[index].period
	for i := index - 1; i >= 0 && entries[i].period == p; i-- {
		if run := entries[i].runs[sounds]; len(run.Samples) > 0 {
			if endOf(run) <= sound {
				break
			}
			index = i
		}
	}
	return index
}

func endOf(run fmp4.PartTrack) int64 {
	end := int64(run.BaseTime)
	for _, sample := range run.Samples {
		end += int64(sample.Duration)
	}
	return end
}

// append adds to a unit what the browser needs of an entry. The result must not be changed.
func (s *splice) append(unit []byte, e *entry) []byte {
	if e.period != s.period {
		unit = s.begin(unit, e.period)
	}
	var runs [tracks]fmp4.PartTrack
	whole := true
	for track, run := range e.runs {
		runs[track] = s.fit(track, run)
		whole = whole && s.shift[track] == 0 && slices.Equal(runs[track].Samples, run.Samples)
	}
	lead := s.period.lead()
	if len(e.names) > 0 && endOf(e.runs[lead])+s.shift[lead] == s.at.Ends[lead] {
		s.at.Name = e.names[len(e.names)-1]
	}
	switch {
	case whole && unit == nil:
		return e.feed
	case whole:
		return append(unit, e.feed...)
	}
	var f fragments.Fragment
	if e.mark != (fragments.Mark{}) && len(runs[lead].Samples) > 0 && int64(runs[lead].BaseTime) == int64(e.runs[lead].BaseTime)+s.shift[lead] {
		f.Mark = fragments.Mark{Name: e.mark.Name, Time: e.mark.Time + rtptime.Duration(s.shift[lead], s.period.rate(lead))}
	}
	s.packed++
	f.Data, f.Sound = s.period.Pack(s.packed, runs[pictures], runs[sounds])
	return feed.AppendFragment(unit, f)
}

// begin opens a period: the first where it was joined, and any later one at its start.
func (s *splice) begin(unit []byte, p *period) []byte {
	opening := p.Period
	if s.period == nil {
		opening.First = s.first
	} else {
		*s = splice{}
	}
	s.period, s.at.Formats = p, p.formats
	return feed.AppendPeriod(unit, opening)
}

// fit returns the samples of a run that the browser lacks, on its clock.
func (s *splice) fit(track int, run fmp4.PartTrack) fmp4.PartTrack {
	fitted, next := fmp4.PartTrack{ID: run.ID}, int64(run.BaseTime)
	for _, sample := range run.Samples {
		start, half := next+s.shift[track], int64(sample.Duration/2)
		next += int64(sample.Duration)
		early := s.at.Ends[track] - start
		if early > half {
			continue
		}
		if track == sounds && s.loose {
			s.loose = false
			if -early <= half+1 {
				s.shift[track], start = s.shift[track]+early, start+early
			}
		}
		if track == pictures && s.leading > 0 { // the keyframe lasts for them, so that they are left out without a hole
			longer := *sample
			longer.Duration += uint32(s.leading)
			sample, s.leading = &longer, 0
		}
		if len(fitted.Samples) == 0 {
			fitted.BaseTime = uint64(start)
		}
		fitted.Samples = append(fitted.Samples, sample)
		s.at.Ends[track] = start + int64(sample.Duration)
	}
	return fitted
}
