package admin

import (
	"context"
	"time"

	"charms/protocol"
	"charms/server/internal/alert"
	"charms/server/internal/store"
)

// How many alerts that are over, and how many messages, are listed.
const (
	listedAlerts     = 100
	listedDeliveries = 10
)

// Alerts returns the alerts that stand, and then the latest of those that are over.
func (s *Service) Alerts(ctx context.Context) ([]store.Alert, error) {
	return s.store.Alerts(ctx, listedAlerts)
}

// Webhook is where alerts are sent, and how that has gone.
type Webhook struct {
	// Target is the URL's scheme and host, or empty without a webhook. The rest may be a secret.
	Target string `json:"target"`
	// Secret is set by SetWebhook alone.
	Secret     string           `json:"secret,omitempty"`
	Deliveries []store.Delivery `json:"deliveries"`
}

// Webhook returns the webhook with its latest messages.
func (s *Service) Webhook(ctx context.Context) (Webhook, error) {
	hook, err := s.store.Webhook(ctx)
	if err != nil {
		return Webhook{}, err
	}
	target, _ := alert.Target(hook.URL) // it is empty without a webhook
	deliveries, err := s.store.Deliveries(ctx, listedDeliveries)
	return Webhook{Target: target, Deliveries: deliveries}, err
}

// SetWebhook has alerts sent to a URL, signed with a new secret.
func (s *Service) SetWebhook(ctx context.Context, by store.Actor, url protocol.Secret) (Webhook, error) {
	target, err := alert.Target(url)
	if err != nil {
		return Webhook{}, invalidError{err}
	}
	hook := store.Webhook{URL: url, Secret: alert.NewSecret()}
	if err := s.store.SetWebhook(ctx, by, hook, target); err != nil {
		return Webhook{}, err
	}
	return Webhook{Target: target, Secret: string(hook.Secret), Deliveries: []store.Delivery{}}, nil
}

// RemoveWebhook has alerts sent nowhere. They are still listed.
func (s *Service) RemoveWebhook(ctx context.Context, by store.Actor) error {
	return s.store.SetWebhook(ctx, by, store.Webhook{}, "none")
}

// TestWebhook sends one message that tells of no trouble, and says why if it is not taken.
func (s *Service) TestWebhook(ctx context.Context) error {
	hook, err := s.store.Webhook(ctx)
	if err != nil {
		return err
	}
	if hook.URL == "" {
		return missing("no webhook is set: \"charms-server alert webhook URL\" sets one")
	}
	if err := alert.Post(ctx, hook, store.NewMessageID(), alert.TestMessage(time.Now())); err != nil {
		return refusal{ErrWebhook, "the test message was not delivered: " + err.Error()}
	}
	return nil
}
