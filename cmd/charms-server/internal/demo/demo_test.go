package demo

import (
	"context"
	"io"
	"log/slog"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"
)

// audience ends the demo when it has heard some words.
type audience struct {
	strings.Builder
	words string
	leave func()
}

func (a *audience) Write(line []byte) (int, error) {
	if strings.Contains(string(line), a.words) {
		a.leave()
	}
	return a.Builder.Write(line)
}

// followWatch signs in, presses the portal's Watch, and wants the page that the introduction names.
func followWatch(t *testing.T, introduction string) {
	t.Helper()
	said := regexp.MustCompile(`(?s)browser: +(\S+).*tree: +(\S+)/stream\?\S+#token=(\S+)`).FindStringSubmatch(introduction)
	if said == nil {
		t.Errorf("no addresses in:\n%s", introduction)
		return
	}
	page, portal, token := said[1], said[2], said[3]
	jar, _ := cookiejar.New(nil) // fails only for its options
	form := url.Values{"token": {token}, "next": {"/watch?stream=lecture"}}
	request, _ := http.NewRequestWithContext(t.Context(), http.MethodPost, portal+"/signin", strings.NewReader(form.Encode()))
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	answer, err := (&http.Client{Jar: jar}).Do(request)
	if err != nil {
		t.Error(err)
		return
	}
	defer answer.Body.Close()
	if at := answer.Request.URL.String(); answer.StatusCode != http.StatusOK || at != page+"watch/lecture" {
		t.Errorf("Watch led to %s: %s", at, answer.Status)
	}
}

func TestHostsOutliveTheirRelayerAndALateOneGetsTheStart(t *testing.T) {
	if testing.Short() {
		t.Skip("plays twenty seconds of the clip")
	}
	temp := t.TempDir()
	t.Setenv("TMPDIR", temp)
	ctx, leave := context.WithTimeout(t.Context(), 2*time.Minute)
	defer leave()
	out := &audience{words: "the lecture goes on"}
	out.leave = func() {
		followWatch(t, out.String())
		leave()
	}
	err := Run(ctx, out, slog.New(slog.NewTextHandler(t.Output(), nil)))

	whole := regexp.MustCompile(`room-\d: [1-9]\d+ packets, 0 lost, 0 repeated, 0 out of order`).FindAllString(out.String(), -1)
	if err != nil || len(whole) != hosts || !strings.Contains(out.String(), "killed on the way: 1") || !strings.Contains(out.String(), "room-4 has the start") {
		t.Errorf("got %v after:\n%s", err, out)
	}
	if left, _ := os.ReadDir(temp); len(left) > 0 {
		t.Errorf("left %v behind", left)
	}
}

func TestHostWithoutAStreamIsAFailure(t *testing.T) {
	served, stalled := new(sink), new(sink)
	served.seen.tracks[0].add(1, time.Now().Add(time.Hour))
	stalled.seen.tracks[0].add(1, time.Now().Add(-time.Hour))
	s := story{out: io.Discard, hosts: []*host{{"served", served}, {"stalled", stalled}, {"never", new(sink)}}}
	if err := s.conclude(0); err == nil || !strings.Contains(err.Error(), "reaching stalled, never:") {
		t.Errorf("got %v", err)
	}
}
