package browser

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/coder/websocket/wsjson"

	"charms/internal/testenv"
)

// firefoxOnLoopback has the browser resolve no name, and send all but loopback to a proxy that has no address.
const firefoxOnLoopback = `
user_pref("network.dns.disabled", true);
user_pref("network.proxy.type", 1);
user_pref("network.proxy.socks", "nowhere.invalid");
user_pref("network.proxy.socks_port", 1);
user_pref("network.proxy.failover_direct", false);
`

// firefoxPreferences let video play without a click, and turn the browser's own errands off.
const firefoxPreferences = `
user_pref("media.autoplay.default", 0);
user_pref("network.trr.mode", 5);
user_pref("network.captive-portal-service.enabled", false);
user_pref("network.connectivity-service.enabled", false);
user_pref("media.gmp-manager.updateEnabled", false);
user_pref("intl.accept_languages", "en");
`

// FirefoxTab is the one tab of a headless Firefox, driven by WebDriver BiDi. It is for one goroutine.
type FirefoxTab struct {
	ctx     context.Context
	conn    *websocket.Conn
	calls   int
	context string
}

// Firefox starts a browser that ends with the test, or skips the test where
// Firefox is not installed. Each further preference is a line of user.js.
func Firefox(tb testing.TB, preferences ...string) *FirefoxTab {
	tb.Helper()
	return FirefoxOn(tb, thisMachine{}, append([]string{firefoxOnLoopback}, preferences...)...)
}

// FirefoxOn is Firefox in a network namespace. It takes any certificate.
func FirefoxOn(tb testing.TB, m Machine, preferences ...string) *FirefoxTab {
	tb.Helper()
	program, profile := testenv.Program(tb, "firefox-esr", "firefox"), tb.TempDir()
	check := func(err error) {
		tb.Helper()
		if err != nil {
			tb.Fatalf("start Firefox: %v", err)
		}
	}
	check(os.WriteFile(filepath.Join(profile, "user.js"), []byte(firefoxPreferences+strings.Join(preferences, "\n")), 0o600))
	ctx, stop := context.WithTimeout(context.Background(), lifetime)
	cmd := exec.CommandContext(ctx, program, "--headless", "--no-remote", "--profile", profile, "--remote-debugging-port=0")
	cmd.Env, cmd.WaitDelay = append(os.Environ(), "HOME="+profile), 10*time.Second
	output, err := cmd.StderrPipe()
	check(err)
	m.Confine(cmd)
	check(cmd.Start())
	t := &FirefoxTab{ctx: ctx}
	tb.Cleanup(func() {
		if t.conn == nil || t.call("browser.close", struct{}{}, nil) != nil {
			stop()
		}
		_ = cmd.Wait() // so that it has left its profile
		stop()
	})

	var address string
	for lines, found := bufio.NewScanner(output), false; !found && lines.Scan(); {
		_, address, found = strings.Cut(lines.Text(), "WebDriver BiDi listening on ")
	}
	go func() { _, _ = io.Copy(io.Discard, output) }()
	client := &http.Client{Transport: &http.Transport{
		DialContext: func(ctx context.Context, _, to string) (net.Conn, error) { return m.DialTCP(ctx, to) },
	}}
	t.conn, _, err = websocket.Dial(ctx, address+"/session", &websocket.DialOptions{HTTPClient: client}) //nolint:bodyclose // the library owns the body
	check(err)
	t.conn.SetReadLimit(-1)
	check(t.call("session.new", json.RawMessage(`{"capabilities": {"alwaysMatch": {"acceptInsecureCerts": true}}}`), nil))
	var created struct{ Context string }
	check(t.call("browsingContext.create", map[string]string{"type": "tab"}, &created))
	t.context = created.Context
	return t
}

func (t *FirefoxTab) call(method string, params, result any) error {
	t.calls++
	if err := wsjson.Write(t.ctx, t.conn, map[string]any{"id": t.calls, "method": method, "params": params}); err != nil {
		return err
	}
	answer := struct {
		Error, Message string
		Result         any
	}{Result: result}
	if err := wsjson.Read(t.ctx, t.conn, &answer); err != nil { // no events are asked for
		return err
	}
	if answer.Error != "" {
		return fmt.Errorf("%s: %s: %s", method, answer.Error, answer.Message)
	}
	return nil
}

// Open loads a page.
func (t *FirefoxTab) Open(url string) error {
	return t.call("browsingContext.navigate", map[string]string{"context": t.context, "url": url, "wait": "interactive"}, nil)
}

// Prepare has every page that is opened from now on run a script before its own.
func (t *FirefoxTab) Prepare(script string) error {
	return t.call("script.addPreloadScript", map[string]string{"functionDeclaration": "() => {" + script + "}"}, nil)
}

// Evaluate runs a script, waits for it if it gives a promise, and returns its value.
func (t *FirefoxTab) Evaluate(script string) (json.RawMessage, error) {
	quoted, _ := json.Marshal(script) // a string always can be
	var answer struct {
		Result           struct{ Value string }
		ExceptionDetails struct{ Text string }
	}
	err := t.call("script.evaluate", map[string]any{
		"expression": fmt.Sprintf("Promise.resolve((0, eval)(%s)).then((value) => JSON.stringify(value ?? null))", quoted),
		"target":     map[string]string{"context": t.context}, "awaitPromise": true,
	}, &answer)
	if err == nil && answer.ExceptionDetails.Text != "" {
		err = fmt.Errorf("the script failed: %s", answer.ExceptionDetails.Text)
	}
	return json.RawMessage(answer.Result.Value), err
}
