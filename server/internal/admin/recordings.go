package admin

import (
	"context"
	"net/http"

	"charms/protocol"
	"charms/server/internal/store"
)

var recordingRoutes = []route{
	{"GET", "recordings", http.StatusOK, func(c call) (any, error) { return c.Recordings(c.ctx) }},
	{"GET", "recordings/{id}", http.StatusOK, func(c call) (any, error) { return c.Recording(c.ctx, protocol.RecordingID(c.r.PathValue("id"))) }},
	{"GET", "prohibitions", http.StatusOK, func(c call) (any, error) { return c.Prohibitions(c.ctx) }},
	{"PUT", "streams/{name}/keeping", http.StatusNoContent, func(c call) (any, error) { return nil, setKeeping(c, store.Prohibition{Stream: c.stream()}) }},
	{"PUT", "events/{id}/keeping", http.StatusNoContent, withID(func(c call, id store.ScheduleID) error { return setKeeping(c, store.Prohibition{Event: id}) })},
}

func setKeeping(c call, what store.Prohibition) error {
	body, err := decode[struct {
		Allowed *bool `json:"allowed"`
	}](c.r)
	if err != nil {
		return err
	}
	if body.Allowed == nil {
		return invalid(`the field "allowed" is missing: send true or false`)
	}
	return c.SetKeeping(c.ctx, c.by, what, *body.Allowed)
}

// HeldRecording is a recording with the nodes that hold it, those with all of it first.
type HeldRecording struct {
	store.Recording
	Holders []store.Holding `json:"holders"`
}

// Recordings returns those that some node holds, the newest first.
func (s *Service) Recordings(ctx context.Context) ([]store.Recording, error) {
	return s.store.Recordings(ctx)
}

// Recording returns one with its holders.
func (s *Service) Recording(ctx context.Context, id protocol.RecordingID) (held HeldRecording, err error) {
	if held.Recording, err = s.store.Recording(ctx, id); err == nil {
		held.Holders, err = s.store.Holdings(ctx, id)
	}
	return held, err
}

// Prohibitions returns what may not be kept.
func (s *Service) Prohibitions(ctx context.Context) ([]store.Prohibition, error) {
	return s.store.Prohibitions(ctx)
}

// SetKeeping allows or forbids keeping a stream or an event. Peers delete what is forbidden.
func (s *Service) SetKeeping(ctx context.Context, by store.Actor, what store.Prohibition, allowed bool) error {
	switch {
	case (what.Stream == "") == (what.Event == 0):
		return invalid("name either a stream or an event")
	case what.Event == 0:
		if err := what.Stream.Check(); err != nil {
			return invalidError{err}
		}
	}
	return s.store.SetKeeping(ctx, by, what, allowed)
}
