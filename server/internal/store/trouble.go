package store

import (
	"log/slog"
	"time"
)

// remindEvery is how often a lasting failure is logged again.
const remindEvery = time.Minute

// trouble logs the failures of a repeated task without flooding the log.
type trouble struct {
	log    *slog.Logger
	what   string
	logged time.Time
}

func (t *trouble) note(err error) {
	switch {
	case err != nil && (t.logged.IsZero() || time.Since(t.logged) >= remindEvery):
		t.log.Warn(t.what+" fails for now; running streams are not affected", "error", err)
		t.logged = time.Now()
	case err == nil && !t.logged.IsZero():
		t.log.Info(t.what + " works again")
		t.logged = time.Time{}
	}
}
