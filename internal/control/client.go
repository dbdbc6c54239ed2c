package control

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"time"

	"charms/internal/when"
	"charms/protocol"
)

const (
	// Reconnecting waits between these, at random, so that a restarted server
	// is found within seconds and a crowd does not come in step.
	minRedial, maxRedial = 100 * time.Millisecond, 4 * time.Second
	// welcomeWait, with a few round trips, allows for a server that a crowd is joining.
	welcomeWait = 20 * time.Second
	// complainEvery is how often a failure that lasts is logged again.
	complainEvery = time.Minute
)

// Client keeps a node connected to the server: a peer, or a bandwidth server.
type Client struct {
	// Options and Hello are asked before each try, since a Welcome changes what they say.
	Options func() Options
	Hello   func() *protocol.Hello
	// Serve uses a connection until it ends, and says why. The Client closes it.
	Serve func(ctx context.Context, conn *Conn, welcome *protocol.Welcome) error
	// Once has the first failure end Run.
	Once bool
	// Failed, if set, is told why each try or connection has ended.
	Failed func(error)
	Log    *slog.Logger
}

// Run connects again and again until ctx ends, and then returns nil. It
// returns an error when trying again is pointless.
func (c Client) Run(ctx context.Context) error {
	var complained time.Time
	joined, wait, failures := false, minRedial, 0
	c.Log.Info("connecting to the server", "at", c.Options().Servers)
	for {
		conn, welcome, err := c.join(ctx, failures)
		failures++
		if err == nil {
			c.Log.Info("joined", "as", welcome.Name, "server", conn.Server())
			joined, failures, complained = true, 0, time.Time{}
			began := time.Now()
			err = c.serve(ctx, conn, welcome)
			if time.Since(began) > maxRedial {
				wait = minRedial
			}
		}
		if c.Failed != nil {
			c.Failed(err)
		}
		switch {
		case ctx.Err() != nil:
			return nil
		case c.Once || final(err, joined):
			return err
		case time.Since(complained) > complainEvery:
			complained = time.Now()
			c.Log.Warn("no contact with the server; streams go on, and this program keeps trying", "error", err)
		}
		if when.Sleep(ctx, wait/2+rand.N(wait/2)) != nil {
			return nil
		}
		wait = min(2*wait, maxRedial)
	}
}

// final reports whether trying again is pointless. A node that has been running
// outlasts a server that was restored from an old backup. Any node outlasts a
// captive portal, a filter that has yet to be mended, and a clock that is wrong.
func final(err error, joined bool) bool {
	if refusal, ok := errors.AsType[*protocol.Error](err); ok {
		return dismisses(refusal) || !joined && refusal.Code != protocol.CodeBusy
	}
	failures, _ := errors.AsType[dialError](err)
	return !joined && (errors.Is(err, errOtherServer) || failures.all(errProxySetting))
}

func dismisses(e *protocol.Error) bool {
	return e.Code == protocol.CodeRevoked || e.Code == protocol.CodeReplaced
}

func (c Client) join(ctx context.Context, failures int) (*Conn, *protocol.Welcome, error) {
	options := c.Options()
	options.Failures = failures
	conn, err := Dial(ctx, options)
	if err != nil {
		return nil, nil, blameClock(err)
	}
	ctx, cancel := context.WithTimeout(ctx, welcomeWait+lossyRoundTrips*conn.RoundTrip())
	defer cancel()
	conn.Send(c.Hello())
	body, err := conn.Receive(ctx)
	switch m := body.(type) {
	case *protocol.Welcome:
		return conn, m, nil
	case *protocol.Error:
		err = fmt.Errorf("the server refused this node: %w", m)
	case nil:
		err = fmt.Errorf("the server did not answer: %w", err)
	default:
		err = fmt.Errorf("the server answered with %T in place of a welcome", m)
	}
	conn.CloseNow()
	return nil, nil, err
}

func (c Client) serve(ctx context.Context, conn *Conn, welcome *protocol.Welcome) error {
	defer conn.CloseNow()
	err := c.Serve(ctx, conn, welcome)
	if ctx.Err() != nil {
		conn.Close() // a Leave may be queued
	}
	return err
}

// blameClock adds the likeliest cause to a refusal of a certificate's dates: a
// machine without a battery starts in the past.
func blameClock(err error) error {
	if invalid, ok := errors.AsType[x509.CertificateInvalidError](err); !ok || invalid.Reason != x509.Expired {
		return err
	}
	return fmt.Errorf("a certificate is not valid by this machine's clock, which says %s: set the clock right, "+
		"or have the certificate renewed (%w)", time.Now().UTC().Format("2006-01-02 15:04 MST"), err)
}

// Follow hands a node each message from the server until the connection or ctx
// ends, or the server dismisses the node, and says which.
func (c *Conn) Follow(ctx context.Context, handle func(protocol.Body)) error {
	for {
		body, err := c.Receive(ctx)
		switch refusal, _ := body.(*protocol.Error); {
		case errors.Is(err, ErrMalformed):
		case err != nil:
			return err
		case refusal != nil && dismisses(refusal):
			return fmt.Errorf("the server ended this node's connection: %w", refusal)
		default:
			handle(body)
		}
	}
}
