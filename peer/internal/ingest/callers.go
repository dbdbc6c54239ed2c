package ingest

import (
	"context"
	"errors"
	"net"
	"sync"
)

// callers owns the goroutines of the encoders that have called a listening source.
type callers struct {
	conduit *conduit
	// ctx ends with the source, or with a caller's fatalError.
	ctx     context.Context
	fail    context.CancelCauseFunc
	running sync.WaitGroup
}

func (c *conduit) newCallers(ctx context.Context) *callers {
	ctx, fail := context.WithCancelCause(ctx)
	return &callers{conduit: c, ctx: ctx, fail: fail}
}

func (c *callers) start(serve func()) { c.running.Go(func() { c.conduit.source.guard(serve) }) }

// leave ends a caller's turn, and says why.
func (c *callers) leave(turn *connection, caller net.Addr, err error) {
	switch heard, why := turn.leave(err); {
	case c.ctx.Err() != nil:
	case errors.As(why, new(fatalError)):
		c.fail(why)
	case heard:
		c.conduit.warn(callerGone, caller, why)
	default:
		c.conduit.warn(callerRefused, caller, why)
	}
}

// result is what the source ends with, once its listener has failed with an error.
func (c *callers) result(err error) error {
	var fatal fatalError
	switch {
	case errors.As(context.Cause(c.ctx), &fatal):
		return fatal.error
	case c.ctx.Err() != nil:
		return nil
	}
	return err
}

// end hangs up on all, and waits for them.
func (c *callers) end() {
	c.fail(nil)
	c.running.Wait()
}
