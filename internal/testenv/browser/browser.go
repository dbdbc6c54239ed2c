// Package browser starts a headless Chromium or Firefox for tests of web pages.
package browser

import (
	"context"
	"os"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"charms/internal/testenv"
)

const (
	// startTimeout allows for a cold start on a loaded machine.
	startTimeout = 2 * time.Minute
	// lifetime only ends a test that hangs.
	lifetime = 5 * time.Minute
)

// Start returns a context for chromedp.Do and Run, with one tab of a new browser that
// ends with the test. The browser reaches loopback and nothing else, and plays
// video without a click. The test is skipped where Chromium is not installed.
func Start(tb testing.TB) context.Context {
	tb.Helper()
	return start(tb, chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.*, EXCLUDE ::1"))
}

// StartOn is Start in a network namespace, all of which the browser may reach. It takes any certificate.
func StartOn(tb testing.TB, m Machine) context.Context {
	tb.Helper()
	return start(tb, chromedp.ModifyCmdFunc(m.Confine), chromedp.IgnoreCertErrors)
}

func start(tb testing.TB, reach ...chromedp.ExecAllocatorOption) context.Context {
	tb.Helper()
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(testenv.Program(tb, "chromium", "chromium-browser", "google-chrome")),
		chromedp.WSURLReadTimeout(startTimeout),
		chromedp.DisableGPU,
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), // as root it will not start otherwise
		chromedp.Flag("disable-quic", true),
		chromedp.Flag("disable-background-networking", true),
		chromedp.Flag("disable-component-update", true),
		chromedp.Flag("disable-sync", true),
		chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("autoplay-policy", "no-user-gesture-required"),
	)
	ctx, stop := context.WithTimeout(context.Background(), lifetime)
	tb.Cleanup(stop)
	ctx, stop = chromedp.NewExecAllocator(ctx, append(options, reach...)...)
	tb.Cleanup(stop)
	ctx, stop = chromedp.NewContext(ctx)
	tb.Cleanup(stop)
	if err := chromedp.Do(ctx); err != nil {
		tb.Fatalf("start Chromium: %v", err)
	}
	return ctx
}
