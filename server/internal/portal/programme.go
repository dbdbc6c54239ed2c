package portal

import (
	"cmp"
	"crypto/subtle"
	"time"

	"charms/protocol"
	"charms/server/internal/calendar"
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
		if s.OnAir && !scheduled[s.Name] && !s.Name.IsRehearsal() {
			onAir = append(onAir, airing{Stream: s.Name, Title: cmp.Or(s.Media.Title, string(s.Name)), Playing: true, Since: s.Since})
		}
	}
	return onAir, next
}

func (p *portal) programme(v *visit) error {
	events, err := p.Store.Programme(v.Context(), time.Now())
	if err != nil {
		return err
	}
	view := struct {
		page
		OnAir                []airing
		Next                 []store.Scheduled
		Pager                pager
		Public, OpenWatching bool
		// Calendar is the address of the feed.
		Calendar string
	}{page: p.page(v, programmeSection, "Programme", nil)}
	view.Every = refreshProgramme
	if view.Public, err = p.Admin.ProgrammePublic(v.Context()); err != nil {
		return err
	}
	if view.OpenWatching, err = p.Admin.WatchingIsOpen(v.Context()); err != nil {
		return err
	}
	if view.Calendar = "/programme.ics"; !view.Public { // so only an admin is here
		key, err := p.Store.CalendarKey(v.Context())
		if err != nil {
			return err
		}
		view.Calendar += "?key=" + string(key)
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

func (p *portal) hasCalendarKey(v *visit) bool {
	key, err := p.Store.CalendarKey(v.Context())
	return err == nil && subtle.ConstantTimeCompare([]byte(key), []byte(v.URL.Query().Get("key"))) == 1
}

func (p *portal) calendar(v *visit) error {
	feed, err := p.Admin.Calendar(v.Context())
	if err != nil {
		return err
	}
	return v.download("programme.ics", calendar.FeedType, feed)
}
