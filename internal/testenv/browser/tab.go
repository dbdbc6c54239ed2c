package browser

import (
	"context"
	"encoding/json"
	"net"
	"os/exec"

	"github.com/chromedp/cdproto/page"
	"github.com/chromedp/chromedp"
)

// Machine is the network stack in which a browser runs.
type Machine interface {
	// Confine has a command run on the machine.
	Confine(*exec.Cmd)
	DialTCP(ctx context.Context, address string) (net.Conn, error)
}

type thisMachine struct{}

func (thisMachine) Confine(*exec.Cmd) {}

func (thisMachine) DialTCP(ctx context.Context, address string) (net.Conn, error) {
	return new(net.Dialer).DialContext(ctx, "tcp", address)
}

// Tab is a tab of either browser.
type Tab interface {
	// Prepare has every page that is opened from now on run a script before its own.
	Prepare(script string) error
	Open(url string) error
	// Evaluate runs a script, waits for it if it gives a promise, and returns its value.
	Evaluate(script string) (json.RawMessage, error)
}

// ChromiumTab makes a Tab of what Start returns.
type ChromiumTab struct{ Context context.Context }

// Prepare implements Tab.
func (c ChromiumTab) Prepare(script string) error {
	_, err := chromedp.Call(c.Context, page.AddScriptToEvaluateOnNewDocument, page.AddScriptToEvaluateOnNewDocumentParams{Source: script})
	return err
}

// Open implements Tab.
func (c ChromiumTab) Open(url string) error { return chromedp.Do(c.Context, chromedp.Navigate(url)) }

// Evaluate implements Tab.
func (c ChromiumTab) Evaluate(script string) (json.RawMessage, error) {
	value, err := chromedp.Run(c.Context, chromedp.Evaluate[any](script, chromedp.EvalAwaitPromise))
	if err != nil {
		return nil, err
	}
	return json.Marshal(value)
}
