package certify

import (
	"context"
	"crypto/rand"
	"crypto/x509"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"charms/server/internal/store"
)

// Orders that succeed are tested against pebble, in package server.

const (
	name, directory = "lectures.charms.test", "https://authority.charms.test/dir"
	day             = 24 * time.Hour
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// authority gives no certificate, and notes when it is asked.
type authority struct {
	reachable bool
	began     time.Time
	asked     []time.Duration
}

func (a *authority) RoundTrip(*http.Request) (*http.Response, error) {
	a.asked = append(a.asked, time.Since(a.began).Truncate(5*time.Second))
	if !a.reachable {
		return nil, errors.New("no route")
	}
	return &http.Response{StatusCode: http.StatusForbidden, Body: io.NopCloser(strings.NewReader("{}"))}, nil
}

// stored returns a certificate that lasts three days from now, as the database holds it.
func stored(directory, name string) string {
	key, text, _ := newKey()
	template := &x509.Certificate{DNSNames: []string{name}, NotBefore: time.Now(), NotAfter: time.Now().Add(3 * day)}
	return string(issuedText(directory, text, [][]byte{must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))}))
}

func TestWhenTheAuthorityIsAsked(t *testing.T) {
	const s, m = time.Second, time.Minute
	for cause, c := range map[string]struct {
		// from and covers describe the stored certificate, if there is one.
		from, covers       string
		reachable, standby bool
		within             time.Duration
		want               []time.Duration
	}{
		"it cannot be reached":     {within: 3 * m, want: []time.Duration{0, 15 * s, 45 * s, 105 * s}},
		"it refuses":               {reachable: true, within: 4 * time.Hour, want: []time.Duration{0, 30 * m, 90 * m, 210 * m}},
		"a third of life is left":  {from: directory, covers: name, within: 2*day + 10*s, want: []time.Duration{2 * day}},
		"the name has changed":     {from: directory, covers: "old.charms.test", within: 10 * s, want: []time.Duration{0}},
		"the authority is another": {from: "https://trial.charms.test/dir", covers: name, within: 10 * s, want: []time.Duration{0}},
		"another server leads":     {standby: true, within: m},
	} {
		t.Run(cause, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				st := must(store.Open(t.Context(), store.Options{Dir: t.TempDir(), Create: true}))
				defer st.Close()
				if c.from != "" {
					must(0, st.SetCertificatePart(t.Context(), store.Certificate, stored(c.from, c.covers)))
				}
				a := &authority{reachable: c.reachable, began: time.Now()}
				ctx, cancel := context.WithTimeout(t.Context(), c.within)
				defer cancel()
				k := New(ctx, Config{
					Directory: directory, Client: &http.Client{Transport: a}, Names: []string{name}, Challenges: []string{ByHTTP},
					Store: st, Leading: func() bool { return !c.standby }, Log: slog.New(slog.DiscardHandler),
				})
				k.Run(ctx)
				if !slices.Equal(a.asked, c.want) || (k.Certificate() != nil) != (c.from != "") {
					t.Errorf("asked after %v, want %v; a certificate is shown: %v", a.asked, c.want, k.Certificate() != nil)
				}
			})
		})
	}
}
