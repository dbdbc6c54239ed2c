package admincli

import (
	"context"
	"fmt"
	"io"

	"github.com/alecthomas/kong"

	"charms/protocol"
	"charms/server/internal/store"
)

type alertCommands struct {
	common
	List    alertList    `cmd:"" default:"1" help:"List the alerts that stand, and the latest that are over."`
	Webhook alertWebhook `cmd:"" help:"Send alerts to a URL, and print the secret that signs them; or show where they go."`
	Test    alertTest    `cmd:"" help:"Send the webhook a test message."`
}

type alertList struct{}

func (*alertList) Run(ctx context.Context, out io.Writer, flags *alertCommands) error {
	return flags.with(ctx, func(s session) error {
		alerts, err := s.Alerts(ctx)
		switch {
		case err != nil:
			return err
		case flags.JSON:
			return printJSON(out, alerts)
		}
		return printTable(out, alerts, "There are no alerts.", "RAISED OVER KIND TEXT", func(a store.Alert) []any {
			return []any{local(a.Raised), local(a.Cleared), a.Kind, a.Text}
		})
	})
}

type alertWebhook struct {
	URL string `arg:"" optional:"" help:"An https:// or http:// URL, or off."`
}

func (c *alertWebhook) Run(ctx context.Context, out io.Writer, program *kong.Context, flags *alertCommands) error {
	return flags.with(ctx, func(s session) error {
		switch c.URL {
		case "":
			return flags.showWebhook(ctx, out, s)
		case "off":
			if err := s.RemoveWebhook(ctx, actor); err != nil {
				return err
			}
			return flags.done(out, "Alerts are sent nowhere.")
		}
		hook, err := s.SetWebhook(ctx, actor, protocol.Secret(c.URL))
		if err != nil {
			return err
		}
		if !flags.JSON {
			fmt.Fprintf(program.Stderr, "Alerts now go to %s. This secret signs them, and is shown only once:\n", hook.Target)
		}
		return flags.say(out, hook, "%s", hook.Secret)
	})
}

func (c *common) showWebhook(ctx context.Context, out io.Writer, s session) error {
	hook, err := s.Webhook(ctx)
	if err != nil {
		return err
	}
	if c.JSON || hook.Target == "" {
		return c.say(out, hook, "Alerts are sent nowhere.")
	}
	fmt.Fprintf(out, "Alerts go to %s.\n\n", hook.Target)
	return printTable(out, hook.Deliveries, "No message has been sent yet.", "QUEUED STATE ATTEMPTS ERROR", func(d store.Delivery) []any {
		return []any{local(d.Created), d.State, d.Attempts, d.Error}
	})
}

type alertTest struct{}

func (*alertTest) Run(ctx context.Context, out io.Writer, flags *alertCommands) error {
	return flags.with(ctx, func(s session) error {
		if err := s.TestWebhook(ctx); err != nil {
			return err
		}
		return flags.done(out, "The webhook took the test message.")
	})
}
