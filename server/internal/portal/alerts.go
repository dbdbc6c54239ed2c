package portal

import (
	"slices"

	"charms/protocol"
	"charms/server/internal/admin"
	"charms/server/internal/store"
)

func (p *portal) alerts(v *visit) error { return p.showAlerts(v, "", nil) }

// showAlerts shows a new secret in the answer that made it, so that it is in no address.
func (p *portal) showAlerts(v *visit, secret string, refused error) error {
	alerts, err := p.Admin.Alerts(v.Context())
	if err != nil {
		return err
	}
	view := struct {
		page
		Standing excerpt[store.Alert]
		Over     []store.Alert
		Webhook  admin.Webhook
		URL      string
	}{page: p.page(v, alertsSection, "Alerts", refused)}
	if view.Webhook, err = p.Admin.Webhook(v.Context()); err != nil {
		return err
	}
	if refused != nil {
		view.URL = v.field("url")
	}
	view.Source, view.Webhook.Secret = alertsSection.Path, secret
	view.Standing = firstOf(alerts, maxListed, func(a store.Alert) bool { return a.Cleared.IsZero() })
	view.Over = slices.DeleteFunc(alerts, func(a store.Alert) bool { return a.Cleared.IsZero() })
	return p.render(v, "alerts", view)
}

func (p *portal) setWebhook(v *visit) error {
	hook, err := p.Admin.SetWebhook(v.Context(), v.actor(), protocol.Secret(v.field("url")))
	return p.showAlerts(v, hook.Secret, err)
}

func (p *portal) testWebhook(v *visit) error {
	if err := p.Admin.TestWebhook(v.Context()); err != nil {
		return p.showAlerts(v, "", err)
	}
	return v.done(alertsSection.Path, doneWebhookTested)
}

func (p *portal) removeWebhook(v *visit) error {
	return p.confirm(v, question{
		section: alertsSection, title: "Remove the webhook?", Verb: "Remove the webhook",
		Effect: "Alerts are then shown only here and in the log. Its secret is forgotten.",
		Back:   alertsSection.Path, outcome: doneWebhookRemoved,
	}, func() error { return p.Admin.RemoveWebhook(v.Context(), v.actor()) })
}
