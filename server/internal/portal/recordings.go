package portal

import (
	"cmp"
	"fmt"
	"strconv"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/store"
)

// maxForbiddable is how many of the next events the form offers.
const maxForbiddable = 200

var recordingsSection = section{"Recordings", "/recordings"}

type recordingRow struct{ store.Recording }

func (r recordingRow) Name() string { return cmp.Or(r.Title, string(r.Stream)) }

func (r recordingRow) Length() string {
	return runningTime(int64(r.End.Sub(r.Start).Round(time.Second).Seconds()))
}

type holderRow struct{ store.Holding }

func (h holderRow) Length() string { return runningTime(h.Seconds) }

func runningTime(seconds int64) string {
	return fmt.Sprintf("%d:%02d:%02d", seconds/3600, seconds/60%60, seconds%60)
}

func (p *portal) recordings(v *visit) error {
	view := struct {
		page
		Rows      []recordingRow
		Pager     pager
		Forbidden []store.Prohibition
		Streams   []live.Stream
		Events    []store.Scheduled
	}{page: p.page(v, recordingsSection, "Recordings", nil), Streams: p.Overlay.Snapshot().Streams}
	all, err := p.Admin.Recordings(v.Context())
	if err != nil {
		return err
	}
	all, view.Pager = paginate(v.URL, all)
	for _, r := range all {
		view.Rows = append(view.Rows, recordingRow{r})
	}
	if view.Forbidden, err = p.Admin.Prohibitions(v.Context()); err != nil {
		return err
	}
	if view.Events, err = p.Store.Programme(v.Context(), time.Now()); err != nil {
		return err
	}
	view.Events = view.Events[:min(len(view.Events), maxForbiddable)]
	return p.render(v, "recordings", view)
}

func (p *portal) recording(v *visit) error {
	held, err := p.Admin.Recording(v.Context(), protocol.RecordingID(v.PathValue("id")))
	if err != nil {
		return err
	}
	row := recordingRow{held.Recording}
	view := struct {
		page
		Recording recordingRow
		Rows      []holderRow
		Pager     pager
	}{page: p.page(v, recordingsSection, row.Name(), nil), Recording: row}
	held.Holders, view.Pager = paginate(v.URL, held.Holders)
	for _, h := range held.Holders {
		view.Rows = append(view.Rows, holderRow{h})
	}
	return p.render(v, "recording", view)
}

// kept is the stream or the event that the address names.
func (v *visit) kept() store.Prohibition {
	event, _ := strconv.ParseInt(v.URL.Query().Get("event"), 10, 64)
	return store.Prohibition{Stream: v.streamName(), Event: store.ScheduleID(event)}
}

func (p *portal) forbidKeeping(v *visit) error {
	what := v.kept()
	q := question{
		section: recordingsSection, title: fmt.Sprintf("Forbid keeping the stream “%s”?", what.Stream),
		Effect: "It still plays live. Every node deletes what it holds of it, which cannot be undone, and keeps no more. " +
			"Files that people have downloaded stay with them.",
		Verb: "Forbid it, and delete its recordings", Back: recordingsSection.Path, outcome: doneForbidden,
	}
	if what.Event != 0 {
		event, err := p.Store.Event(v.Context(), what.Event)
		if q.title = fmt.Sprintf("Forbid keeping event %d?", what.Event); err == nil { // one that was cancelled may have a recording too
			q.title = fmt.Sprintf("Forbid keeping “%s”?", event.Title)
		}
	} else if what.Stream == "" {
		return invalid("name the stream or choose the event that is not to be kept")
	}
	return p.confirm(v, q, func() error { return p.Admin.SetKeeping(v.Context(), v.actor(), what, false) })
}

func (p *portal) allowKeeping(v *visit) error {
	if err := p.Admin.SetKeeping(v.Context(), v.actor(), v.kept(), true); err != nil {
		return err
	}
	return v.done(recordingsSection.Path, doneAllowed)
}
