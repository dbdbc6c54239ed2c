package metrics

import (
	"net/http/httptest"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"charms/internal/testenv"
	"charms/server/internal/alert"
	"charms/server/internal/live"
	"charms/server/internal/store"
)

const rules = "../../../docs/admin/charms.rules.yml"

// troubled is a server with a stream, a rehearsal and an alert.
type troubled struct{}

func (troubled) Snapshot() *live.Picture {
	return &live.Picture{Streams: []live.Stream{{Name: "art", Browsers: 3}, {Name: "charms-rehearsal-1"}}}
}
func (troubled) Refused() uint64     { return 0 }
func (troubled) Tunnelled() uint64   { return 0 }
func (troubled) Undelivered() uint64 { return 0 }
func (troubled) Alerts() []store.Alert {
	return []store.Alert{{AlertSubject: store.AlertSubject{Kind: alert.NoRoom}}}
}

func TestSampleRulesUseWhatIsServed(t *testing.T) {
	text, err := os.ReadFile(rules)
	if err != nil {
		t.Fatal(err)
	}
	w := httptest.NewRecorder()
	Handler(troubled{}, NewJournal(nil), troubled{}).ServeHTTP(w, httptest.NewRequest("GET", "/metrics", nil))
	served := w.Body.String()
	for _, name := range regexp.MustCompile(prefix+`\w+`).FindAllString(string(text), -1) {
		if !regexp.MustCompile(`(?m)^` + name + `\b`).MatchString(served) {
			t.Errorf("%s is not served", name)
		}
	}
	if !strings.Contains(served, `alerts{kind="no-room"} 1`) || !strings.Contains(served, `browsers{stream="art"} 3`) || strings.Contains(served, "rehearsal") {
		t.Errorf("the metrics are:\n%s", served)
	}
}

func TestSampleRulesWithPromtool(t *testing.T) {
	promtool := testenv.Program(t, "promtool")
	for _, args := range [][]string{{"check", "rules", rules}, {"test", "rules", "testdata/rules_test.yml"}} {
		if out, err := exec.Command(promtool, args...).CombinedOutput(); err != nil {
			t.Errorf("promtool %v: %v\n%s", args, err, out)
		}
	}
}
