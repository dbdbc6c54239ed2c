package ingest

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"charms/peer/internal/framing"
	"charms/peer/internal/sequence"
)

const (
	// junkRun datagrams with no good one among them are the stream itself, not a stray.
	junkRun = 50
	// remarkRest is the least time between two remarks of one kind on a stream.
	remarkRest = time.Minute
	// tablesWait is longer than DVB lets a multiplex take to name its programmes.
	tablesWait = 2500 * time.Millisecond
)

// remarks remembers when each thing was last said of a feed. The feed's lock guards it.
type remarks map[string]time.Time

// due reports whether a remark may be made now, and takes it as made.
func (r remarks) due(topic string, now time.Time) bool {
	const most = 64 // senders can make up topics
	if last, made := r[topic]; made && now.Sub(last) < remarkRest {
		return false
	}
	for other, at := range r {
		if now.Sub(at) >= remarkRest {
			delete(r, other)
		}
	}
	if len(r) >= most {
		return false
	}
	r[topic] = now
	return true
}

// remark logs what a technician should know of a track that has just been given something.
func (f *feed) remark(i int, now time.Time) {
	track := f.tracks[i]
	for _, news := range track.News() {
		switch {
		case !f.remarks.due(fmt.Sprint(i, news), now):
		case news.Failed:
			f.log.Warn("the sender has stopped, so the other one on the group is followed", "track", i+1, "stopped", news.Other, "following", news.Followed)
		default:
			f.log.Info("two senders are on the group: one is followed, and the other is used if that fails",
				"track", i+1, "following", news.Followed, "spare", news.Other)
		}
	}
	stats := track.Stats()
	if stats.Packets == 0 && stats.Junk >= junkRun && !f.junkWarned {
		f.junkWarned = true
		f.log.Warn(fmt.Sprintf("packets arrive for track %d, but they are not %s: "+
			"check that the description belongs to this broadcast", i+1, track.Form()))
	}
	if !f.parityTold && !track.ParityAt().IsZero() {
		f.parityTold = true
		f.log.Info("the stream comes with SMPTE 2022-1 parity, which repairs its losses here", "track", i+1)
	}
	if stats.Packets == 0 || track.Form() == sequence.FormRTP {
		return
	}
	if f.tablesDue.IsZero() {
		f.tablesDue = now.Add(tablesWait)
	} else if now.After(f.tablesDue) {
		f.tablesDue = now.Add(tablesWait)
		f.remarkOnProgrammes(track, now)
	}
}

func (f *feed) remarkOnProgrammes(track *sequence.Track, now time.Time) {
	present := slices.DeleteFunc(track.Programmes(), func(p framing.Programme) bool { return !p.Present })
	var names []string
	for _, p := range present {
		names = append(names, programmeLabel(p.Number, p.Name))
	}
	played, list := slices.IndexFunc(present, func(p framing.Programme) bool { return p.Played }), strings.Join(names, ", ")
	var remark string
	switch {
	case track.Programme == "" && now.Sub(f.lastAt) > tablesWait && len(f.out) == 0 && track.Stats().Packets > f.packetsAtTables+junkRun:
		remark = "the stream holds nothing but null packets: check that the receiver is locked to the signal, and which PIDs it passes"
	case track.Programme != "" && played < 0:
		remark = fmt.Sprintf("the programme %q is not in the stream, which has %s: correct --programme, or tune the receiver",
			track.Programme, cmp.Or(list, "none"))
	case track.Programme == "" && len(present) > 1 && played >= 0:
		remark = fmt.Sprintf("the stream is a multiplex of the programmes %s; all are carried, and %s is played: "+
			"give --programme to carry only one", list, names[played])
	}
	if remark != "" && remark != f.programmeRemark {
		f.log.Warn(remark)
	}
	f.programmeRemark, f.packetsAtTables = remark, track.Stats().Packets
}

func programmeLabel(number uint16, name string) string {
	if name == "" {
		return fmt.Sprint(number)
	}
	return fmt.Sprintf("%d %q", number, name)
}
