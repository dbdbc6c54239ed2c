package ingest

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"charms/internal/when"
)

const (
	// Retries begin at once, as an encoder that restarts is soon back. They slow
	// to lastRetry, which is the most that a lecture's start can be missed by.
	firstRetry, lastRetry = 250 * time.Millisecond, 2 * time.Second
	// deniedRetry is a pace that locks no account.
	deniedRetry  = 8 * time.Second
	maxRedirects = 5
	// retrying ends a warning about something that is tried again.
	retrying = "; trying again"
)

var errRedirects = errors.New("it redirects again and again; give the stream's own address")

// fatalError is one that waiting cannot mend.
type fatalError struct{ error }

// deniedError says that the other side refuses our password.
type deniedError struct{ error }

// redial makes one attempt after another, until ctx ends or one gives a fatalError. An attempt says whether
// it brought any of the stream, and why it ended. Neither that nor the address may hold a secret.
func (s *Source) redial(ctx context.Context, address string, attempt func() (heard bool, err error)) error {
	var logged string
	for wait := firstRetry; ctx.Err() == nil; wait = min(2*wait, lastRetry) {
		began := time.Now()
		heard, err := attempt()
		var fatal fatalError
		switch {
		case ctx.Err() != nil:
			return nil
		case errors.As(err, &fatal):
			return fatal.error
		case heard:
			wait, logged = firstRetry, ""
		case errors.As(err, new(deniedError)):
			wait = deniedRetry
		}
		if err.Error() != logged {
			logged = err.Error()
			s.config.Log.Warn("no stream from "+address+": "+logged+retrying, "stream", s.name)
		}
		_ = when.Sleep(ctx, max(wait-time.Since(began), firstRetry))
	}
	return nil
}

// explainConnection puts a library's error in plain words. It leaves out those that may be
// a URL, and our own port, which would make each attempt's error a new one.
func explainConnection(other string, err error) error {
	var network *net.OpError
	switch {
	case errors.As(err, new(fatalError)):
		return err
	case errors.As(err, &network) && network.Op == "dial":
		return fmt.Errorf("%s cannot be reached (%w); check its address, and that it is on", other, network.Err)
	case network != nil:
		return fmt.Errorf("the connection broke (%w)", network.Err)
	}
	words := slices.DeleteFunc(strings.Fields(err.Error()), func(word string) bool {
		return strings.ContainsAny(word, "@?=") || strings.Contains(word, "://")
	})
	return errors.New(strings.Join(words, " "))
}
