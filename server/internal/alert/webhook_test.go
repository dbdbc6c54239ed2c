package alert

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"charms/protocol"
	"charms/server/internal/store"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// office is a store, a courier with a clock of its own, and a webhook on loopback.
type office struct {
	*testing.T
	courier *Courier
	hook    store.Webhook
	now     time.Time
	log     strings.Builder

	mu sync.Mutex
	// answers are the statuses to give; the last is repeated.
	answers     []int
	ids, bodies []string
}

func newOffice(t *testing.T, answers ...int) *office {
	o := &office{T: t, answers: answers, now: time.Now()}
	receiver := httptest.NewServer(o)
	t.Cleanup(receiver.Close)
	st := must(store.Open(t.Context(), store.Options{Dir: t.TempDir(), Create: true}))
	t.Cleanup(func() { _ = st.Close() })
	o.courier = &Courier{Store: st, Log: slog.New(slog.NewTextHandler(&o.log, nil))}
	o.hook = store.Webhook{URL: protocol.Secret(receiver.URL + "/hidden-path"), Secret: NewSecret()}
	must(0, st.SetWebhook(t.Context(), "test", o.hook, ""))
	return o
}

// ServeHTTP checks the signature as docs/admin/monitoring.md describes.
func (o *office) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body := must(io.ReadAll(r.Body))
	mac := hmac.New(sha256.New, must(base64.StdEncoding.DecodeString(string(o.hook.Secret)[len("whsec_"):])))
	fmt.Fprintf(mac, "%s.%s.%s", r.Header.Get("webhook-id"), r.Header.Get("webhook-timestamp"), body)
	if r.Header.Get("webhook-signature") != "v1,"+base64.StdEncoding.EncodeToString(mac.Sum(nil)) || r.URL.Path != "/hidden-path" {
		o.Errorf("%s was called with %v", r.URL, r.Header)
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	w.Header().Set("Location", "/elsewhere")
	w.WriteHeader(o.answers[min(len(o.ids), len(o.answers)-1)])
	o.ids, o.bodies = append(o.ids, r.Header.Get("webhook-id")), append(o.bodies, string(body))
}

func (o *office) queue(a store.Alert) {
	must(0, o.courier.Store.SaveAlerts(o.Context(), []store.Alert{a}, Message))
}

// work lets the courier look once a second for a while, and returns the deliveries' states, the oldest first.
func (o *office) work(seconds int) (states []string) {
	for range seconds {
		must(0, o.courier.Deliver(o.Context(), func() time.Time { return o.now }))
		o.now = o.now.Add(time.Second)
	}
	for _, d := range slices.Backward(must(o.courier.Store.Deliveries(o.Context(), 10))) {
		states = append(states, fmt.Sprint(d.State, " ", d.Attempts))
	}
	return states
}

var missing = store.Alert{AlertSubject: store.AlertSubject{Kind: HostMissing, Event: 7, Stream: "art", Node: 3}, Text: "<!channel> is missing.", Raised: time.Unix(1e9, 0).UTC()}

func TestMessagesAreRetriedAndKeepTheirOrder(t *testing.T) {
	o := newOffice(t, 503, 429, 204)
	o.queue(missing)
	over := missing
	over.ID, over.Cleared = 1, missing.Raised.Add(time.Minute)
	o.queue(over)
	if got := o.work(5); !slices.Equal(got, []string{"waiting 2", "waiting 0"}) {
		t.Errorf("after 5 s: %v", got)
	}
	if got := o.work(5); !slices.Equal(got, []string{"delivered 3", "delivered 1"}) || o.ids[0] != o.ids[2] || o.ids[2] == o.ids[3] {
		t.Fatalf("after 10 s: %v, as %v", got, o.ids)
	}
	for i, want := range map[int]string{
		2: `"text":"‹!channel› is missing.","alerts":[{"status":"firing","id":1,"kind":"host-missing","event":7,"stream":"art","node":3,`,
		3: `"text":"Over: ‹!channel› is missing.","alerts":[{"status":"resolved","id":1,`,
	} {
		if !strings.Contains(o.bodies[i], want) {
			t.Errorf("got %s, want %s", o.bodies[i], want)
		}
	}
}

func TestRetriesAreBounded(t *testing.T) {
	for status, want := range map[int]string{500: "failed 10", 404: "failed 1", 307: "failed 1"} {
		o := newOffice(t, status)
		o.queue(missing)
		if got := o.work(400); !slices.Equal(got, []string{want}) || o.courier.Failed() != 1 || !strings.Contains(o.log.String(), fmt.Sprint(status)) {
			t.Errorf("%d: %v, and the log is %s", status, got, &o.log)
		}
	}
	o := newOffice(t, 200)
	o.queue(missing)
	o.now = o.now.Add(staleAfter + time.Minute)
	if got := o.work(1); !slices.Equal(got, []string{"failed 0"}) {
		t.Errorf("a stale message: %v", got)
	}
}

func TestErrorsLeaveThePathOut(t *testing.T) {
	rude := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }))
	defer rude.Close()
	err := Post(t.Context(), store.Webhook{URL: protocol.Secret(rude.URL + "/hidden-path")}, "id", nil)
	if err == nil || strings.Contains(err.Error(), "hidden") {
		t.Errorf("got %v", err)
	}
}
