package portal

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"time"

	"charms/protocol"
	"charms/server/internal/admin"
	"charms/server/internal/live"
	"charms/server/internal/store"
)

// airing is a stream that is on air, or should be by the schedule.
type airing struct {
	Stream         protocol.StreamName
	Title          string
	Playing, Ended bool
	Since          time.Time
	// Event is zero for an unscheduled stream.
	Event store.Scheduled
}

// lineUp returns what is on now, scheduled events first, and what comes later.
func lineUp(picture *live.Picture, events []store.Scheduled, now time.Time) (onAir []airing, next []store.Scheduled) {
	scheduled := map[protocol.StreamName]bool{}
	for _, e := range events {
		if e.Start.After(now) {
			next = append(next, e)
			continue
		}
		s, _ := liveStream(picture, e.Stream)
		scheduled[e.Stream] = true
		onAir = append(onAir, airing{Stream: e.Stream, Title: e.Title, Playing: s.OnAir, Ended: s.Ended, Event: e})
	}
	for _, s := range picture.Streams {
		if s.OnAir && !scheduled[s.Name] {
			onAir = append(onAir, airing{Stream: s.Name, Title: cmp.Or(s.Media.Title, string(s.Name)), Playing: true, Since: s.Since})
		}
	}
	return onAir, next
}

func (p *portal) programme(v *visit) error {
	events, err := p.Admin.Events(v.Context())
	if err != nil {
		return err
	}
	view := struct {
		page
		OnAir                []airing
		Next                 []store.Scheduled
		Pager                pager
		Public, OpenWatching bool
	}{page: p.page(v, programmeSection, "Programme", nil)}
	view.Every = refreshProgramme
	if view.Public, err = p.Admin.ProgrammePublic(v.Context()); err != nil {
		return err
	}
	if view.OpenWatching, err = p.Admin.WatchingIsOpen(v.Context()); err != nil {
		return err
	}
	view.OnAir, view.Next = lineUp(p.Overlay.Snapshot(), events, time.Now())
	view.Next, view.Pager = paginate(v.URL, view.Next)
	return p.render(v, "programme", view)
}

func (p *portal) makePublic(v *visit) error { return p.setPublic(v, true, donePublic) }

func (p *portal) makePrivate(v *visit) error { return p.setPublic(v, false, donePrivate) }

func (p *portal) setPublic(v *visit, public bool, outcome outcome) error {
	if err := p.Admin.SetProgrammePublic(v.Context(), v.actor(), public); err != nil {
		return err
	}
	return v.done(programmeSection.Path, outcome)
}

func (p *portal) schedulePage(v *visit) error {
	return p.showSchedule(v, url.Values{"minutes": {"60"}}, nil)
}

func (p *portal) showSchedule(v *visit, form url.Values, refused error) error {
	view := struct {
		page
		Form    url.Values
		Streams []live.Stream
		Hosts   []string
		Twice   bool
	}{
		page: p.page(v, programmeSection, "Schedule an event", refused), Form: form,
		Streams: p.Overlay.Snapshot().Streams, Twice: errors.Is(refused, errTwice) || form.Has("which"),
	}
	nodes, _ := p.Store.Nodes(v.Context()) // they are only suggestions, and what was typed must be kept
	for _, n := range nodes {
		if !n.Revoked && (n.Role == protocol.RoleHost || n.Role == protocol.RoleRelayer) {
			view.Hosts = append(view.Hosts, n.Name)
		}
	}
	return p.render(v, "schedule", view)
}

func (p *portal) schedule(v *visit) error {
	request, err := p.readEvent(v)
	if err == nil {
		_, err = p.Admin.ScheduleEvent(v.Context(), v.actor(), request)
	}
	if err != nil {
		return p.showSchedule(v, v.PostForm, err)
	}
	return v.done(programmeSection.Path, doneScheduled)
}

func (p *portal) readEvent(v *visit) (request admin.EventRequest, err error) {
	request = admin.EventRequest{Title: v.field("title"), Description: v.field("description"), Stream: protocol.StreamName(v.field("stream"))}
	if request.Start, err = parseLocal(v.field("start"), v.field("zone"), v.field("which")); err != nil {
		return request, err
	}
	minutes, err := strconv.ParseUint(v.field("minutes"), 10, 24) // 24 bits of minutes fit a Duration
	if err != nil {
		return request, invalid("the length must be a whole number of minutes, such as 45")
	}
	request.End = request.Start.Add(time.Duration(minutes) * time.Minute)
	for _, name := range v.lines("hosts") {
		node, err := p.Admin.FindNode(v.Context(), name)
		if errors.Is(err, store.ErrNotFound) {
			err = invalid(fmt.Sprintf("no host is named %.80q: write one name a line, as on the Nodes page", name))
		}
		if err != nil {
			return request, err
		}
		request.Hosts = append(request.Hosts, node.ID)
	}
	return request, nil
}

func (p *portal) cancelEvent(v *visit) error {
	events, err := p.Admin.Events(v.Context())
	if err != nil {
		return err
	}
	i := slices.IndexFunc(events, func(e store.Scheduled) bool { return int64(e.ID) == v.id() })
	if i < 0 {
		return missing("that event is not on the programme: it is over, or was cancelled")
	}
	return p.confirm(v, question{
		section: programmeSection, title: "Cancel “" + events[i].Title + "”?", Verb: "Cancel the event",
		Effect: "It is taken off the programme, and its hosts are no longer booked.",
		Back:   programmeSection.Path, outcome: doneCancelled,
	}, func() error { return p.Admin.CancelEvent(v.Context(), v.actor(), events[i].ID) })
}
