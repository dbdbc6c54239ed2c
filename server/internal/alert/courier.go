package alert

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"charms/server/internal/store"
)

const (
	// The pauses between attempts double from firstPause to longestPause, so that all of them span about five minutes.
	maxAttempts  = 10
	firstPause   = 2 * time.Second
	longestPause = time.Minute
	// staleAfter bounds the queue behind a dead webhook: by then the lecture is over.
	staleAfter = time.Hour
)

// Courier delivers the store's messages in order, so that no alert is over before it has begun.
type Courier struct {
	Store *store.Store
	Log   *slog.Logger

	failed atomic.Uint64
}

// Failed counts the messages that were given up.
func (c *Courier) Failed() uint64 { return c.failed.Load() }

// Deliver makes every attempt that is due. The error is the database's.
func (c *Courier) Deliver(ctx context.Context, now func() time.Time) error {
	for {
		d, found, err := c.Store.NextDelivery(ctx)
		if !found || d.Attempts > 0 && now().Sub(d.Tried).Abs() < min(firstPause<<(d.Attempts-1), longestPause) {
			return err
		}
		hook, err := c.Store.Webhook(ctx)
		if err != nil {
			return err
		}
		if now().Sub(d.Created) > staleAfter {
			d.State, d.Error = store.DeliveryFailed, "it waited for more than an hour"
		} else {
			attempt(ctx, hook, &d)
			d.Tried = now()
		}
		if err := c.Store.SaveDelivery(ctx, d); err != nil {
			return err
		}
		if d.State == store.DeliveryFailed {
			c.failed.Add(1)
			c.Log.Warn("a message to the webhook was given up", "attempts", d.Attempts, "cause", d.Error)
		}
	}
}

func attempt(ctx context.Context, hook store.Webhook, d *store.Delivery) {
	err := Post(ctx, hook, d.MessageID, []byte(d.Body))
	d.Attempts++
	if err == nil {
		d.State, d.Error = store.DeliveryDelivered, ""
		return
	}
	d.Error = err.Error()
	if status, answered := errors.AsType[statusError](err); answered && status.final() || d.Attempts >= maxAttempts {
		d.State = store.DeliveryFailed
	}
}
