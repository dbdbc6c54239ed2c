package contain

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func newLog() (*slog.Logger, *strings.Builder) {
	var text strings.Builder
	return slog.New(slog.NewTextHandler(&text, nil)), &text
}

func faultyParser(data []byte) byte { return data[3] }

func TestAPanicBecomesAnErrorAndATrace(t *testing.T) {
	log, text := newLog()
	err := Run(log, "a source", func() error { faultyParser(nil); return nil })
	if !errors.Is(err, ErrPanic) {
		t.Errorf("got %v", err)
	}
	for _, want := range []string{"level=ERROR", "ended a source", "index out of range", "faultyParser"} {
		if !strings.Contains(text.String(), want) {
			t.Errorf("the log lacks %q: %s", want, text)
		}
	}
	if err := Run(log, "a source", func() error { return io.EOF }); !errors.Is(err, io.EOF) {
		t.Errorf("an ordinary error became %v", err)
	}
}

func TestRestartSlowsDownAndEndsWithAnOrdinaryError(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		log, _ := newLog()
		began, calls := time.Now(), []context.Context{}
		err := Restart(t.Context(), log, "a source", func(ctx context.Context) error {
			if calls = append(calls, ctx); len(calls) <= 4 {
				faultyParser(nil)
			}
			return io.EOF
		})
		if took := time.Since(began); !errors.Is(err, io.EOF) || took != 15*firstPause || calls[0].Err() == nil {
			t.Errorf("got %v after %v, and the first call's context says %v", err, took, calls[0].Err())
		}
	})
}

func TestAPanicEndsOnlyItsRequest(t *testing.T) {
	log, text := newLog()
	server := httptest.NewServer(Handler(log, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		faultyParser([]byte(r.URL.RawQuery))
	})))
	if _, err := server.Client().Get(server.URL + "/s3cret"); err == nil {
		t.Error("a request that panicked looked whole")
	}
	if response, err := server.Client().Get(server.URL + "?long"); err != nil {
		t.Errorf("the next request failed: %v", err)
	} else {
		response.Body.Close()
	}
	server.Close()
	if got := text.String(); strings.Count(got, "level=ERROR") != 1 || !strings.Contains(got, "faultyParser") || strings.Contains(got, "s3cret") {
		t.Errorf("the log says %s", got)
	}
}

// The crash, where the part is not sound, is tested with the programs' exit statuses.
func TestAPanicThatLeavesASharedPartSoundIsContained(t *testing.T) {
	log, text := newLog()
	panicked := Do(log, "a request", func() {
		defer Shared(func() error { return nil })
		faultyParser(nil)
	})
	if !panicked || !strings.Contains(text.String(), "faultyParser") {
		t.Errorf("the log says %s", text)
	}
}
