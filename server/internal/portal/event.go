package portal

import (
	"errors"
	"fmt"
	"net/url"
	"strconv"
	"time"

	"charms/server/internal/admin"
	"charms/server/internal/attendance"
	"charms/server/internal/readiness"
	"charms/server/internal/sheet"
	"charms/server/internal/store"
)

const (
	// extension is what the button adds to an event.
	extension = 15 * time.Minute
	// maxListed bounds each list of hosts on an event's page. The subcommands print them all.
	maxListed = 300
	// maxSiblings is how many other events of its series an event's page leads to.
	maxSiblings = 12
)

func eventPath(id store.ScheduleID) string { return "/events/" + strconv.FormatInt(int64(id), 10) }

var errNoEvent = missing("that event is not on the programme: it may have been cancelled")

func (p *portal) findEvent(v *visit) (store.Scheduled, error) {
	event, err := p.Admin.Event(v.Context(), store.ScheduleID(v.id()))
	if errors.Is(err, store.ErrNotFound) {
		err = errNoEvent
	}
	return event, err
}

type eventView struct {
	page
	Event                   store.Scheduled
	Begun, Over, Extendable bool
	Siblings                excerpt[store.Scheduled]
	// Rate is the one that was asked about, as it was typed.
	Rate      string
	Readiness admin.Readiness
	// Figures counts the hosts by what is wrong with them.
	Figures        []figureOf
	Ready, Unready excerpt[readiness.Host]
	Rehearsal      admin.Rehearsal
	Passed, Failed excerpt[admin.Attendee]
}

// figureOf is a number under a heading. One that is Bad stands out unless it is 0.
type figureOf struct {
	Name  string
	Value int
	Bad   bool
}

func (p *portal) event(v *visit) error { return p.showEvent(v, nil) }

func (p *portal) showEvent(v *visit, refused error) error {
	event, err := p.findEvent(v)
	if err != nil {
		return err
	}
	now := time.Now()
	view := eventView{Event: event, Begun: !now.Before(event.Start), Over: !now.Before(event.End), Rate: v.Form.Get("rate")}
	view.Extendable = view.Begun && now.Sub(event.End) < admin.ExtendGrace
	rate, badRate := admin.ReadRate(view.Rate)
	if refused == nil {
		refused = badRate
	}
	view.page = p.page(v, programmeSection, event.Title, refused)
	if view.Source = eventPath(event.ID); rate != 0 { // not the address of a refused form
		view.Source += "?" + url.Values{"rate": {view.Rate}}.Encode()
	}
	series, err := p.Store.Series(v.Context(), event.Series)
	if err != nil {
		return err
	}
	view.Siblings = firstOf(series, maxSiblings, func(e store.Scheduled) bool { return e.ID != event.ID && e.End.After(now) })
	if !view.Over {
		if view.Readiness, err = p.Admin.Readiness(v.Context(), event.ID, rate); err != nil {
			return err
		}
		view.sortReadiness()
	}
	if view.Rehearsal, err = p.Admin.LastRehearsal(v.Context(), event.ID); err != nil && !errors.Is(err, store.ErrNotFound) {
		return err
	}
	view.Passed = firstOf(view.Rehearsal.Hosts, maxListed, func(a admin.Attendee) bool { return a.Quality == attendance.Good })
	view.Failed = firstOf(view.Rehearsal.Hosts, maxListed, func(a admin.Attendee) bool { return a.Quality != attendance.Good })
	return p.render(v, "event", view)
}

func (view *eventView) sortReadiness() {
	r := view.Readiness
	view.Ready = firstOf(r.Hosts, maxListed, func(h readiness.Host) bool { return h.Reason == "" })
	view.Unready = firstOf(r.Hosts, maxListed, func(h readiness.Host) bool { return h.Reason != "" })
	view.Figures = []figureOf{
		{"Booked", len(r.Hosts), false}, {"Ready", r.Count(readiness.Ready, readiness.LastResort), false},
		{"Offline", r.Count(readiness.Offline), true}, {"Unreachable", r.Count(readiness.Unreachable), true},
		{"No room", r.Count(readiness.NoRoom), true}, {"Thinned", r.Count(readiness.Thinned), true},
	}
}

// actOnEvent answers one of the buttons of an event's page.
func (p *portal) actOnEvent(v *visit, outcome outcome, refused error) error {
	if refused != nil {
		return p.showEvent(v, refused)
	}
	return v.done(eventPath(store.ScheduleID(v.id())), outcome)
}

func (p *portal) extendEvent(v *visit) error {
	_, err := p.Admin.ExtendEvent(v.Context(), v.actor(), store.ScheduleID(v.id()), extension)
	return p.actOnEvent(v, doneExtended, err)
}

func (p *portal) rehearse(v *visit) error {
	rate, err := admin.ReadRate(v.field("rate"))
	if err == nil {
		_, err = p.Admin.Rehearse(v.Context(), v.actor(), store.ScheduleID(v.id()), rate, 0)
	}
	return p.actOnEvent(v, doneRehearsing, err)
}

func (p *portal) stopRehearsal(v *visit) error {
	return p.actOnEvent(v, doneRehearsalStopped, p.Admin.StopRehearsal(v.Context(), store.ScheduleID(v.id())))
}

func (p *portal) cancelEvent(v *visit) error {
	event, err := p.findEvent(v)
	if err != nil {
		return err
	}
	if !time.Now().Before(event.End) {
		return missing("that event is not on the programme: it is over")
	}
	q, cancel := question{
		section: programmeSection, title: "Cancel “" + event.Title + "”?", Verb: "Cancel the event",
		Effect: "It is taken off the programme, and its hosts are no longer booked.",
		Back:   programmeSection.Path, outcome: doneCancelled,
	}, p.Admin.CancelEvent
	if v.URL.Query().Has("all") {
		q.title, q.Verb, cancel = "Cancel the whole series of “"+event.Title+"”?", "Cancel them all", p.Admin.CancelSeries
		q.Effect = "Every event of the series that is not over is taken off the programme. The past ones keep their attendance."
	} else if event.Series != 0 {
		q.Effect += " The other events of its series stay."
	}
	return p.confirm(v, q, func() error { return cancel(v.Context(), v.actor(), event.ID) })
}

func (p *portal) pastEvents(v *visit) error {
	events, err := p.Admin.PastEvents(v.Context())
	if err != nil {
		return err
	}
	view := struct {
		page
		Rows  []store.Scheduled
		Pager pager
	}{page: p.page(v, programmeSection, "Past events", nil)}
	view.Rows, view.Pager = paginate(v.URL, events)
	return p.render(v, "past", view)
}

func (p *portal) findReport(v *visit) (admin.Report, error) {
	report, err := p.Admin.Report(v.Context(), store.ScheduleID(v.id()))
	if errors.Is(err, store.ErrNotFound) {
		err = errNoEvent
	}
	return report, err
}

func (p *portal) report(v *visit) error {
	report, err := p.findReport(v)
	if err != nil {
		return err
	}
	hosts := report.Hosts
	view := struct {
		page
		admin.Report
		Running bool
		Figures []figureOf
		Rows    []admin.Attendee
		Pager   pager
	}{page: p.page(v, programmeSection, "Attendance of “"+report.Event.Title+"”", nil), Report: report, Running: !report.Event.Cancelled && time.Now().Before(report.Event.End)}
	view.Every = refreshProgramme
	view.Figures = []figureOf{
		{"Classrooms", len(hosts), false}, {"Watched", hosts.Watching(), false}, {"Good", hosts.Count(attendance.Good), false},
		{"Thinned or poor", hosts.Count(attendance.Thinned, attendance.Poor), true},
		{"Missed part", hosts.Count(attendance.Partial), true}, {"Missed all", hosts.Count(attendance.None), true},
	}
	view.Rows, view.Pager = paginate(v.URL, hosts)
	return p.render(v, "report", view)
}

func (p *portal) reportCSV(v *visit) error {
	report, err := p.findReport(v)
	if err != nil {
		return err
	}
	return v.download(fmt.Sprintf("attendance-%d.csv", report.Event.ID), sheet.Type, report.CSV())
}
