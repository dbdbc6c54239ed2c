// Package admin holds what an admin may do, and who counts as one.
//
//	pages ────────┐
//	JSON API ─────┼─► Service ─► store: change and log entry, in one commit
//	command line ─┘                │
//	                               ▼
//	                 the leading server's Service.Run ─► overlay
//
// An action thus takes the same way from the leader itself, from a server that
// stands by, and from another program.
package admin

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/store"
)

// ErrInvalid is matched by the error of an action whose input is wrong. Other
// refusals are store.ErrNotFound and store.ErrConflict. The text of every
// error is written for the admin.
var ErrInvalid = errors.New("invalid input")

type invalidError struct{ error }

func (invalidError) Is(target error) bool { return target == ErrInvalid }
func (e invalidError) Unwrap() error      { return e.error }

func invalid(format string, args ...any) error { return invalidError{fmt.Errorf(format, args...)} }

// ErrWebhook is matched by the error of a test message that the webhook did not take.
var ErrWebhook = errors.New("the webhook failed")

// refusal is an error of one of the kinds that Code knows.
type refusal struct {
	kind error
	text string
}

func (r refusal) Error() string { return r.text }
func (r refusal) Unwrap() error { return r.kind }

func missing(format string, args ...any) error {
	return refusal{store.ErrNotFound, fmt.Sprintf(format, args...)}
}

func conflict(format string, args ...any) error {
	return refusal{store.ErrConflict, fmt.Sprintf(format, args...)}
}

// Service carries out admin actions. Each is on disk when its method returns.
type Service struct {
	store   *store.Store
	overlay live.Overlay
}

// New returns a Service. The overlay is nil in a program that is not a server.
func New(st *store.Store, overlay live.Overlay) *Service {
	return &Service{store: st, overlay: overlay}
}

// Status is the state of the overlay in brief.
type Status struct {
	store.Status
	Database        string   `json:"database"`
	Servers         []string `json:"servers"`
	ProgrammePublic bool     `json:"programme_public"`
}

// Status returns the state of the overlay.
func (s *Service) Status(ctx context.Context) (status Status, err error) {
	status.Database = s.store.Name()
	if status.Status, err = s.store.Status(ctx); err != nil {
		return Status{}, err
	}
	contact, err := s.store.Contact(ctx)
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return Status{}, err
	}
	status.Servers = append([]string{}, contact.Servers...)
	status.ProgrammePublic, err = s.store.ProgrammePublic(ctx)
	return status, err
}

// ProgrammePublic reports whether visitors may see the programme without signing in.
func (s *Service) ProgrammePublic(ctx context.Context) (bool, error) {
	return s.store.ProgrammePublic(ctx)
}

// SetProgrammePublic makes the programme public or private.
func (s *Service) SetProgrammePublic(ctx context.Context, by store.Actor, public bool) error {
	return s.store.SetProgrammePublic(ctx, by, public)
}

// EndStream tears a stream's sessions down, and holds it off the air.
func (s *Service) EndStream(ctx context.Context, by store.Actor, name protocol.StreamName) error {
	if err := s.findStream(ctx, name); err != nil {
		return err
	}
	return s.store.EndStream(ctx, by, name)
}

// ResumeStream lets an ended stream back on the air.
func (s *Service) ResumeStream(ctx context.Context, by store.Actor, name protocol.StreamName) error {
	if err := s.findStream(ctx, name); err != nil {
		return err
	}
	return s.store.ResumeStream(ctx, by, name)
}

func (s *Service) findStream(ctx context.Context, name protocol.StreamName) error {
	if err := name.Check(); err != nil {
		return invalidError{err}
	}
	if s.overlay != nil && slices.ContainsFunc(s.overlay.Snapshot().Streams, func(l live.Stream) bool { return l.Name == name }) {
		return nil
	}
	status, err := s.store.Status(ctx)
	switch {
	case err != nil:
		return err
	case slices.ContainsFunc(status.Streams, func(l store.StreamStatus) bool { return l.Name == name }):
		return nil
	case !status.Running:
		return fmt.Errorf("the stream %q was %w: no server is running", name, store.ErrNotFound)
	}
	return fmt.Errorf("the stream %q was %w: \"charms-server status\" shows the streams", name, store.ErrNotFound)
}

// checkText accepts printable text of at most limit characters.
func checkText(what, text string, limit int) error {
	if !utf8.ValidString(text) {
		return invalid("the %s is not UTF-8 text", what)
	}
	if n := utf8.RuneCountInString(text); n > limit {
		return invalid("the %s has %d characters: the most is %d", what, n, limit)
	}
	if i := strings.IndexFunc(text, func(r rune) bool { return !store.Printable(r) }); i >= 0 {
		r, _ := utf8.DecodeRuneInString(text[i:])
		return invalid("the %s holds the control character %U: remove it", what, r)
	}
	return nil
}

// quoted returns names in quotes, with commas between.
func quoted(names []protocol.StreamName) string {
	words := make([]string, len(names))
	for i, name := range names {
		words[i] = fmt.Sprintf("%q", name)
	}
	return strings.Join(words, ", ")
}

// distinct returns the items in their order, each once.
func distinct[T comparable](items []T) (kept []T) {
	seen := make(map[T]bool, len(items))
	for _, item := range items {
		if !seen[item] {
			seen[item] = true
			kept = append(kept, item)
		}
	}
	return kept
}
