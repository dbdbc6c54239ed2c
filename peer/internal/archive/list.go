package archive

import (
	"cmp"
	"slices"
	"time"

	"charms/internal/recording"
	"charms/peer/internal/stream"
	"charms/peer/internal/tape"
	"charms/protocol"
)

// Recordings implements stream.Archive.
func (k *Keeper) Recordings() []stream.Recording {
	k.mu.Lock()
	defer k.mu.Unlock()
	now, table := k.now(), k.config.Timetable.Table()
	var list []stream.Recording
	for _, e := range k.catalog.entries {
		if k.refresh(e, table, now); e.held() || e.Listed {
			list = append(list, k.describe(e))
		}
	}
	slices.SortFunc(list, func(a, b stream.Recording) int { return cmp.Or(b.Start.Compare(a.Start), cmp.Compare(a.ID, b.ID)) })
	return list
}

func (k *Keeper) describe(e *entry) stream.Recording {
	return stream.Recording{
		ID: e.ID, Aliases: slices.Clone(e.Aliases), Stream: e.Stream, Title: e.Title,
		Start: e.Start.Time(), Length: e.End.Sub(e.Start), Live: k.catalog.live(e),
		Held: e.spans(), Bytes: e.survey.Bytes, Complete: e.complete(), Fetching: e.wished() && e.Listed, Sources: e.job.sources,
	}
}

// spans returns the parts held without holes. An end that is missed by less
// than nodes' clocks differ counts as reached.
func (e *entry) spans() (spans []stream.Span) {
	length := e.End.Sub(e.Start)
	for _, whole := range e.survey.Whole {
		span := stream.Span{From: whole.First.Sub(e.Start), To: whole.Last.Sub(e.Start)}
		if span.To <= 0 || span.From >= length {
			continue
		}
		if span.From < recording.Skew {
			span.From = 0
		}
		if span.To > length-recording.Skew {
			span.To = length
		}
		if last := len(spans) - 1; last >= 0 && span.From <= spans[last].To {
			spans[last].To = span.To
		} else {
			spans = append(spans, span)
		}
	}
	return spans
}

// Fetch implements stream.Archive.
func (k *Keeper) Fetch(id protocol.RecordingID) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	e := k.catalog.find(id)
	if e == nil {
		return stream.ErrNoRecording
	}
	if !e.Checked && !e.Wanted {
		k.log.Info("fetching the rest of a recording", "stream", e.Stream, "recording", e.ID)
		e.Wanted, e.Abandoned, k.catalog.unsaved = true, false, true
		e.job.restUntil = time.Time{}
		k.store.Renew(e.slots(), k.now())
		k.review()
		k.announce()
	}
	return nil
}

// Locate returns a recording, and where in Store it lies.
func (k *Keeper) Locate(id protocol.RecordingID) (stream.Recording, tape.Range, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	e := k.catalog.find(id)
	if e == nil {
		return stream.Recording{}, tape.Range{}, stream.ErrNoRecording
	}
	k.refresh(e, k.config.Timetable.Table(), k.now())
	return k.describe(e), e.slots(), nil
}

// Store returns the tapes, for reading.
func (k *Keeper) Store() *tape.Store { return k.store }
