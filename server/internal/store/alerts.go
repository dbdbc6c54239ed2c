package store

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"time"

	"charms/protocol"
)

// AlertKind is the kind of trouble that an Alert tells of.
type AlertKind string

// AlertSubject is what an alert is about. Fields that do not apply are zero.
type AlertSubject struct {
	Kind   AlertKind           `json:"kind"`
	Event  ScheduleID          `json:"event,omitempty"`
	Stream protocol.StreamName `json:"stream"`
	Node   protocol.NodeID     `json:"node,omitempty"`
}

// Alert is trouble that an admin should hear of.
type Alert struct {
	ID int64 `json:"id"`
	AlertSubject
	Text   string    `json:"text"`
	Raised time.Time `json:"raised"`
	// Cleared is zero while the trouble lasts.
	Cleared time.Time `json:"cleared,omitzero"`
}

// Alerts returns the alerts that stand, and then up to cleared of those that are over, each the newest first.
func (s *Store) Alerts(ctx context.Context, cleared int) ([]Alert, error) {
	read := func(rest string, args ...any) ([]Alert, error) {
		return list(ctx, s.reader, func(row scanner) (a Alert, err error) {
			err = row.Scan(&a.ID, &a.Kind, &a.Event, &a.Stream, &a.Node, &a.Text, stamp{&a.Raised}, stamp{&a.Cleared})
			return a, err
		}, "SELECT id, kind, event_id, stream, node_id, text, raised_at, cleared_at FROM alerts WHERE "+rest, args...)
	}
	standing, err := read("cleared_at IS NULL ORDER BY id DESC")
	if err != nil {
		return nil, s.explain(err)
	}
	over, err := read("cleared_at IS NOT NULL ORDER BY cleared_at DESC LIMIT $1", cleared)
	return append(standing, over...), s.explain(err)
}

// SaveAlerts raises the alerts that have no ID, and clears the others. If there
// is a webhook, what message makes of them is queued in the same commit.
func (s *Store) SaveAlerts(ctx context.Context, changed []Alert, message func([]Alert) []byte) error {
	return s.write(ctx, func(ctx context.Context, tx *sql.Tx) (err error) {
		var saved []Alert
		for _, a := range changed {
			if a.ID == 0 {
				err = tx.QueryRowContext(ctx, "INSERT INTO alerts (kind, event_id, stream, node_id, text, raised_at) VALUES ($1, $2, $3, $4, $5, $6) RETURNING id",
					a.Kind, a.Event, clean(a.Stream), a.Node, clean(a.Text), at(a.Raised)).Scan(&a.ID)
			} else {
				_, err = tx.ExecContext(ctx, "UPDATE alerts SET cleared_at = $1 WHERE id = $2", at(a.Cleared), a.ID)
			}
			if err != nil {
				return err
			}
			saved = append(saved, a)
		}
		if url, err := setting(ctx, tx, settingWebhook); err != nil || url == "" {
			return err
		}
		_, err = tx.ExecContext(ctx, "INSERT INTO deliveries (message_id, body, created_at, state, attempts, error) VALUES ($1, $2, $3, $4, 0, '')",
			NewMessageID(), string(message(saved)), at(now()), DeliveryWaiting)
		return err
	})
}

// Webhook is where alerts are sent. Its URL is a secret too: that of a chat service lets anyone post.
type Webhook struct{ URL, Secret protocol.Secret }

// Webhook returns the zero Webhook if none is set.
func (s *Store) Webhook(ctx context.Context) (Webhook, error) {
	url, err := setting(ctx, s.reader, settingWebhook)
	if err != nil {
		return Webhook{}, s.explain(err)
	}
	secret, err := setting(ctx, s.reader, settingWebhookSecret)
	return Webhook{protocol.Secret(url), protocol.Secret(secret)}, s.explain(err)
}

// SetWebhook replaces the webhook. The zero one removes it, and drops what waits to be sent.
func (s *Store) SetWebhook(ctx context.Context, by Actor, hook Webhook, detail string) error {
	return s.write(ctx, func(ctx context.Context, tx *sql.Tx) error {
		if err := putSetting(ctx, tx, settingWebhook, string(hook.URL)); err != nil {
			return err
		}
		if err := putSetting(ctx, tx, settingWebhookSecret, string(hook.Secret)); err != nil {
			return err
		}
		if hook.URL == "" {
			if _, err := tx.ExecContext(ctx, "UPDATE deliveries SET state = $1, error = 'the webhook was removed' WHERE state = $2", DeliveryFailed, DeliveryWaiting); err != nil {
				return err
			}
		}
		return logEvent(ctx, tx, Event{Kind: kindWebhook, Actor: by, Detail: detail})
	})
}

// DeliveryState says what has become of a message to the webhook.
type DeliveryState string

// The states of a Delivery.
const (
	DeliveryWaiting   DeliveryState = "waiting"
	DeliveryDelivered DeliveryState = "delivered"
	DeliveryFailed    DeliveryState = "failed"
)

// Delivery is one message to the webhook.
type Delivery struct {
	MessageID string        `json:"message_id"`
	Body      string        `json:"-"`
	Created   time.Time     `json:"created"`
	State     DeliveryState `json:"state"`
	Attempts  int           `json:"attempts"`
	Tried     time.Time     `json:"tried,omitzero"`
	// Error is why the last attempt failed.
	Error string `json:"error,omitempty"`

	id int64
}

// NewMessageID returns a name by which a receiver can tell a retry from a new message.
func NewMessageID() string { return "msg_" + rand.Text() }

const selectDeliveries = "SELECT id, message_id, body, created_at, state, attempts, tried_at, error FROM deliveries "

func scanDelivery(row scanner) (d Delivery, err error) {
	err = row.Scan(&d.id, &d.MessageID, &d.Body, stamp{&d.Created}, &d.State, &d.Attempts, stamp{&d.Tried}, &d.Error)
	return d, err
}

// NextDelivery returns the oldest message that waits, if there is one.
func (s *Store) NextDelivery(ctx context.Context) (d Delivery, found bool, err error) {
	d, err = scanDelivery(s.reader.QueryRowContext(ctx, selectDeliveries+"WHERE state = $1 ORDER BY id LIMIT 1", DeliveryWaiting))
	if errors.Is(err, sql.ErrNoRows) {
		return d, false, nil
	}
	return d, err == nil, s.explain(err)
}

// Deliveries returns the newest messages, the newest first.
func (s *Store) Deliveries(ctx context.Context, limit int) ([]Delivery, error) {
	deliveries, err := list(ctx, s.reader, scanDelivery, selectDeliveries+"ORDER BY id DESC LIMIT $1", limit)
	return deliveries, s.explain(err)
}

// SaveDelivery notes the outcome of an attempt.
func (s *Store) SaveDelivery(ctx context.Context, d Delivery) error {
	return s.write(ctx, func(ctx context.Context, tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, "UPDATE deliveries SET state = $1, attempts = $2, tried_at = $3, error = $4 WHERE id = $5",
			d.State, d.Attempts, at(d.Tried), clean(d.Error), d.id)
		return err
	})
}
