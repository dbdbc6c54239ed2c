package admin

import (
	"cmp"
	"net/http"
	"time"

	"charms/protocol"
	"charms/server/internal/calendar"
	"charms/server/internal/sheet"
	"charms/server/internal/store"
)

// termRoutes are the routes of the programme, of groups and of alerts.
var termRoutes = []route{
	{"GET", "events", http.StatusOK, listEvents},
	{"POST", "events", http.StatusCreated, scheduleEvent},
	{"GET", "events/{id}", http.StatusOK, onEvent(func(c call, id store.ScheduleID) (any, error) { return c.Event(c.ctx, id) })},
	{"PATCH", "events/{id}", http.StatusOK, onEvent(editEvent)},
	{"POST", "events/{id}/extend", http.StatusOK, onEvent(extendEvent)},
	{"POST", "events/{id}/cancel", http.StatusNoContent, withID(func(c call, id store.ScheduleID) error { return c.CancelEvent(c.ctx, c.by, id) })},
	{"POST", "events/{id}/cancel-series", http.StatusNoContent, withID(func(c call, id store.ScheduleID) error { return c.CancelSeries(c.ctx, c.by, id) })},
	{"GET", "events/{id}/readiness", http.StatusOK, onEvent(eventReadiness)},
	{"POST", "events/{id}/rehearsal", http.StatusAccepted, onEvent(rehearse)},
	{"GET", "events/{id}/rehearsal", http.StatusOK, onEvent(func(c call, id store.ScheduleID) (any, error) { return c.LastRehearsal(c.ctx, id) })},
	{"POST", "events/{id}/rehearsal/stop", http.StatusNoContent, withID(func(c call, id store.ScheduleID) error { return c.StopRehearsal(c.ctx, id) })},
	{"GET", "events/{id}/report", http.StatusOK, onEvent(func(c call, id store.ScheduleID) (any, error) { return c.Report(c.ctx, id) })},
	{"GET", "events/{id}/report.csv", http.StatusOK, onEvent(reportCSV)},
	{"GET", "programme.ics", http.StatusOK, programmeFeed},

	{"POST", "invites/import", http.StatusCreated, importSchools},
	{"PUT", "nodes/{id}/tags", http.StatusNoContent, withID(setTags)},

	{"GET", "alerts", http.StatusOK, func(c call) (any, error) { return c.Alerts(c.ctx) }},
	{"GET", "webhook", http.StatusOK, func(c call) (any, error) { return c.Webhook(c.ctx) }},
	{"PUT", "webhook", http.StatusOK, setWebhook},
	{"DELETE", "webhook", http.StatusNoContent, func(c call) (any, error) { return nil, c.RemoveWebhook(c.ctx, c.by) }},
	{"POST", "webhook/test", http.StatusNoContent, func(c call) (any, error) { return nil, c.TestWebhook(c.ctx) }},
}

// onEvent serves a request about the event whose number is in the path.
func onEvent(serve func(call, store.ScheduleID) (any, error)) func(call) (any, error) {
	return func(c call) (any, error) {
		id, err := c.id()
		if err != nil {
			return nil, err
		}
		return serve(c, store.ScheduleID(id))
	}
}

func listEvents(c call) (any, error) {
	if c.r.URL.Query().Has("past") {
		return c.PastEvents(c.ctx)
	}
	return c.Events(c.ctx)
}

// eventBody is an event, or what is to change in one. Its times are text, since the zone is needed to read them.
type eventBody struct {
	Title       *string             `json:"title"`
	Description *string             `json:"description"`
	Stream      protocol.StreamName `json:"stream"`
	Start       string              `json:"start"`
	End         string              `json:"end"`
	Hosts       *[]protocol.NodeID  `json:"hosts"`
	Tags        *[]string           `json:"tags"`
	Everyone    *bool               `json:"everyone"`
	Repeat      *string             `json:"repeat"`
	Zone        string              `json:"zone"`
}

// times reads the start and the end, which are zero where they are not given.
func (b eventBody) times(zoneName string) (start, end time.Time, err error) {
	var zone *time.Location
	if zoneName != "" {
		if zone, err = calendar.Zone(zoneName); err != nil {
			return start, end, invalidError{err}
		}
	}
	read := func(field, text string) (t time.Time) {
		if text != "" && err == nil {
			if t, err = calendar.ParseTime(text, zone); err != nil {
				err = invalid("the field %q: %w", field, err)
			}
		}
		return t
	}
	start, end = read("start", b.Start), read("end", b.End)
	return start, end, err
}

func scheduleEvent(c call) (any, error) {
	b, err := decode[eventBody](c.r)
	if err != nil {
		return nil, err
	}
	r := EventRequest{
		Title: or(b.Title, ""), Description: or(b.Description, ""), Stream: b.Stream,
		Hosts: or(b.Hosts, nil), Tags: or(b.Tags, nil), Everyone: or(b.Everyone, false), Repeat: or(b.Repeat, ""), Zone: b.Zone,
	}
	if r.Start, r.End, err = b.times(b.Zone); err != nil {
		return nil, err
	}
	return c.ScheduleEvent(c.ctx, c.by, r)
}

func editEvent(c call, id store.ScheduleID) (any, error) {
	b, err := decode[struct {
		eventBody
		All bool `json:"all"`
	}](c.r)
	if err != nil {
		return nil, err
	}
	event, err := c.Event(c.ctx, id)
	if err != nil {
		return nil, err
	}
	change := EventChange{
		Title: b.Title, Description: b.Description, Stream: b.Stream,
		Hosts: b.Hosts, Tags: b.Tags, Everyone: b.Everyone, Repeat: b.Repeat, Zone: b.Zone, All: b.All,
	}
	if change.Start, change.End, err = b.times(cmp.Or(b.Zone, event.Zone)); err != nil {
		return nil, err
	}
	return c.EditEvent(c.ctx, c.by, id, change)
}

// Length is a duration as an admin writes it, such as 15m or 1h30m.
type Length time.Duration

// UnmarshalText reads a Length.
func (l *Length) UnmarshalText(text []byte) error {
	d, err := time.ParseDuration(string(text))
	if err != nil || d <= 0 {
		return invalid("%.40q is not a length: write it with a unit, as in 15m, 1h30m or 45s", text)
	}
	*l = Length(d)
	return nil
}

func extendEvent(c call, id store.ScheduleID) (any, error) {
	body, err := decode[struct {
		By Length `json:"by"`
	}](c.r)
	if err != nil {
		return nil, err
	}
	return c.ExtendEvent(c.ctx, c.by, id, time.Duration(body.By))
}

// ReadRate reads a rate such as 2M, and takes no text for 0.
func ReadRate(text string) (protocol.Rate, error) {
	if text == "" {
		return 0, nil
	}
	rate, err := protocol.ParseRate(text)
	if err != nil {
		return 0, invalidError{err}
	}
	if rate < minRehearsalRate/10 {
		return 0, invalid("%v is too little for any stream: add a unit, as in 800k or 2M", rate)
	}
	return rate, nil
}

func eventReadiness(c call, id store.ScheduleID) (any, error) {
	rate, err := ReadRate(c.r.URL.Query().Get("rate_bps"))
	if err != nil {
		return nil, err
	}
	return c.Readiness(c.ctx, id, rate)
}

func rehearse(c call, id store.ScheduleID) (any, error) {
	body, err := decode[struct {
		Rate   protocol.Rate `json:"rate_bps"`
		Length Length        `json:"length"`
	}](c.r)
	if err != nil {
		return nil, err
	}
	return c.Rehearse(c.ctx, c.by, id, body.Rate, time.Duration(body.Length))
}

func reportCSV(c call, id store.ScheduleID) (any, error) {
	report, err := c.Report(c.ctx, id)
	return document{sheet.Type, report.CSV()}, err
}

func programmeFeed(c call) (any, error) {
	feed, err := c.Calendar(c.ctx)
	return document{calendar.FeedType, feed}, err
}

func importSchools(c call) (any, error) {
	body, err := decode[struct {
		InviteRequest
		List    string `json:"list"`
		Replace bool   `json:"replace"`
		DryRun  bool   `json:"dry_run"`
	}](c.r)
	if err != nil {
		return nil, err
	}
	body.Role = cmp.Or(body.Role, protocol.RoleHost)
	return c.ImportSchools(c.ctx, c.by, ImportRequest{InviteRequest: body.InviteRequest, List: []byte(body.List), Replace: body.Replace, DryRun: body.DryRun})
}

func setTags(c call, id protocol.NodeID) error {
	body, err := decode[struct {
		Tags []string `json:"tags"`
	}](c.r)
	if err != nil {
		return err
	}
	if body.Tags == nil {
		return invalid(`the field "tags" is missing: send [] to remove them all`)
	}
	return c.TagNodes(c.ctx, c.by, []protocol.NodeID{id}, ReplaceTags, body.Tags)
}

func setWebhook(c call) (any, error) {
	body, err := decode[struct {
		URL string `json:"url"`
	}](c.r)
	if err != nil {
		return nil, err
	}
	return c.SetWebhook(c.ctx, c.by, protocol.Secret(body.URL))
}
