package portal

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"charms/protocol"
	"charms/server/internal/admin"
	"charms/server/internal/calendar"
	"charms/server/internal/store"
)

// This file holds the form that schedules an event, and that edits one.

// rhythms are keyed by an iCalendar rule that lacks its end.
var rhythms = []option{
	{"FREQ=WEEKLY", "Every week"}, {"FREQ=WEEKLY;INTERVAL=2", "Every second week"},
	{"FREQ=WEEKLY;BYDAY=MO,TU,WE,TH,FR", "Monday to Friday"}, {"FREQ=DAILY", "Every day"}, {"FREQ=MONTHLY", "Every month"},
}

// tagChoice is a tag, and how many nodes have it.
type tagChoice struct {
	Tag     store.Tag
	Nodes   int
	Checked bool
}

func (p *portal) schedulePage(v *visit) error {
	return p.showEventForm(v, store.Scheduled{}, url.Values{"minutes": {"60"}}, nil)
}

// showEventForm edits an event, or with the zero one schedules a new.
func (p *portal) showEventForm(v *visit, event store.Scheduled, form url.Values, refused error) error {
	view := struct {
		page
		Event   store.Scheduled
		Form    url.Values
		Streams []protocol.StreamName
		Hosts   []string
		Tags    []tagChoice
		Rhythms []option
		Twice   bool
	}{
		page: p.page(v, programmeSection, "Schedule an event", refused), Event: event, Form: form, Rhythms: rhythms,
		Twice: errors.Is(refused, errTwice) || form.Has("which"),
	}
	if event.ID != 0 {
		view.Title = "Edit “" + event.Title + "”"
	}
	// These are only suggestions, and what was typed must be kept even without them.
	view.Streams, _ = p.Admin.KnownStreams(v.Context())
	nodes, _ := p.Store.Nodes(v.Context())
	invites, _ := p.Store.Invites(v.Context())
	for _, n := range nodes {
		if n.Plays() {
			view.Hosts = append(view.Hosts, n.Name)
		}
	}
	view.Tags = tagChoices(nodes, invites, form["tag"])
	return p.render(v, "schedule", view)
}

// tagChoices offers the tags that nodes have, that open invites will give, and that are checked already.
func tagChoices(nodes []store.Node, invites []store.Invite, checked []string) (choices []tagChoice) {
	counts := map[store.Tag]int{}
	for _, tag := range checked {
		counts[store.Tag(tag)] = 0
	}
	for _, invite := range invites {
		for _, tag := range invite.Tags {
			if invite.State(time.Now()) == store.InviteOpen {
				counts[tag] = 0
			}
		}
	}
	for _, n := range nodes {
		for _, tag := range n.Tags {
			if n.Plays() {
				counts[tag]++
			}
		}
	}
	for _, tag := range slices.Sorted(maps.Keys(counts)) {
		choices = append(choices, tagChoice{tag, counts[tag], slices.Contains(checked, string(tag))})
	}
	return choices
}

func (p *portal) schedule(v *visit) error {
	var saved admin.Saved
	request, err := p.readEvent(v)
	if err == nil {
		saved, err = p.Admin.ScheduleEvent(v.Context(), v.actor(), request)
	}
	if err != nil {
		return p.showEventForm(v, store.Scheduled{}, v.PostForm, err)
	}
	return v.done(eventPath(saved.ID), doneScheduled)
}

func (p *portal) readEvent(v *visit) (request admin.EventRequest, err error) {
	request = admin.EventRequest{
		Title: v.field("title"), Description: v.field("description"), Stream: protocol.StreamName(v.field("stream")),
		Tags: v.PostForm["tag"], Everyone: v.PostForm.Has("everyone"), Repeat: v.field("rule"), Zone: v.field("zone"),
	}
	if request.Start, err = parseLocal(v.field("start"), request.Zone, v.field("which")); err != nil {
		return request, err
	}
	minutes, err := strconv.ParseUint(v.field("minutes"), 10, 24) // 24 bits of minutes fit a Duration
	if err != nil {
		return request, invalid("the length must be a whole number of minutes, such as 45")
	}
	request.End = request.Start.Add(time.Duration(minutes) * time.Minute)
	if rhythm := v.field("rhythm"); rhythm != "" {
		if request.Repeat != "" {
			return request, invalid("choose how it repeats from the list or write a rule, but not both")
		}
		if v.field("until") == "" {
			return request, invalid("an event that repeats needs a last day")
		}
		request.Repeat = rhythm + ";UNTIL=" + strings.ReplaceAll(v.field("until"), "-", "")
	}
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

// formOf fills the form with an event.
func formOf(e store.Scheduled) url.Values {
	zoneName := cmp.Or(e.Zone, "UTC")
	zone, _ := calendar.Zone(zoneName) // it was checked when it was saved
	form := url.Values{
		"title": {e.Title}, "description": {e.Description}, "stream": {string(e.Stream)}, "zone": {zoneName},
		"start":   {e.Start.In(cmp.Or(zone, time.UTC)).Format(localLayout)},
		"minutes": {strconv.Itoa(max(int(e.End.Sub(e.Start).Round(time.Minute).Minutes()), 1))},
	}
	var names []string
	for _, host := range e.Hosts {
		names = append(names, host.Name)
	}
	form.Set("hosts", strings.Join(names, "\n"))
	for _, tag := range e.Tags {
		form.Add("tag", string(tag))
	}
	if e.Everyone {
		form.Set("everyone", "on")
	}
	return form
}

func (p *portal) editEvent(v *visit) error {
	event, err := p.findEvent(v)
	if err != nil {
		return err
	}
	if !v.posted() {
		return p.showEventForm(v, event, formOf(event), nil)
	}
	request, err := p.readEvent(v)
	if err == nil {
		_, err = p.Admin.EditEvent(v.Context(), v.actor(), event.ID, changeOf(v, formOf(event), request))
	}
	if err != nil {
		return p.showEventForm(v, event, v.PostForm, err)
	}
	return v.done(eventPath(event.ID), doneEdited)
}

// changeOf holds only the fields that were altered, so that the other events of a series keep what is their own.
func changeOf(v *visit, was url.Values, r admin.EventRequest) admin.EventChange {
	altered := func(field string) bool {
		text := func(form url.Values) string {
			return strings.TrimSpace(strings.ReplaceAll(strings.Join(form[field], "\n"), "\r", ""))
		}
		return text(v.PostForm) != text(was)
	}
	c := admin.EventChange{
		All:   v.field("scope") == "all",
		Title: given(altered("title"), r.Title), Description: given(altered("description"), r.Description),
		Hosts: given(altered("hosts"), r.Hosts), Tags: given(altered("tag"), r.Tags), Everyone: given(altered("everyone"), r.Everyone),
		Repeat: given(r.Repeat != "", r.Repeat), Zone: r.Zone,
	}
	if altered("stream") {
		c.Stream = r.Stream
	}
	if altered("start") || altered("zone") {
		c.Start = r.Start
	}
	if altered("minutes") {
		c.Length = r.End.Sub(r.Start)
	}
	return c
}

func given[T any](is bool, value T) *T {
	if !is {
		return nil
	}
	return &value
}
