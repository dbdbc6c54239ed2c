// Package contain keeps a panic in one source, player or request from ending
// the program. The panic becomes an error, and its trace goes to the log.
//
// Contained code must release its locks with defer. Parts that every stream
// shares are not contained: their state cannot be trusted after a panic, so the
// program crashes and its service manager starts it anew. Where contained code
// changes such a part, Shared decides between the two.
package contain

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"runtime/debug"
	"time"

	"charms/internal/when"
)

// The pause before a restart doubles, so that input which always causes the
// panic cannot fill the log.
const firstPause, longestPause = 100 * time.Millisecond, 30 * time.Second

// ErrPanic is matched by the error that stands for a panic.
var ErrPanic = errors.New("a fault in CHARMS itself")

// Run calls work and returns its error, or an ErrPanic if it panics. What names
// the work in the log, as in "an RTSP player".
func Run(log *slog.Logger, what string, work func() error) (err error) {
	defer func() {
		if value := recover(); value != nil {
			err = report(log, what, value)
		}
	}()
	return work()
}

// Do is Run for work that has no error of its own. It reports whether work panicked.
func Do(log *slog.Logger, what string, work func()) (panicked bool) {
	return Run(log, what, func() error { work(); return nil }) != nil
}

// Restart is Run for work that should last. It calls work again whenever that
// panics or returns an ErrPanic, as from a goroutine of its own. Each call's
// context ends with the call. Restart returns nil if ctx ends between calls.
func Restart(ctx context.Context, log *slog.Logger, what string, work func(context.Context) error) error {
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		began := time.Now()
		call, end := context.WithCancel(ctx)
		err := Run(log, what, func() error { return work(call) })
		end()
		if !errors.Is(err, ErrPanic) {
			return err
		}
		if time.Since(began) > longestPause {
			pause = firstPause
		}
		if when.Sleep(ctx, pause) != nil {
			return nil
		}
	}
}

// Handler logs a panic in a request as an error, and breaks off the answer.
// net/http would survive it too, but tells only the log that also gets every
// scanner's failed handshake.
func Handler(log *slog.Logger, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer func() {
			value := recover()
			if value == nil {
				return
			}
			if err, _ := value.(error); !errors.Is(err, http.ErrAbortHandler) {
				_ = report(log, "a request", value) // without its URL, which may hold a secret
			}
			panic(http.ErrAbortHandler)
		}()
		next.ServeHTTP(w, r)
	})
}

// Shared is deferred, within the lock, by code that changes a part which all
// streams share. A panic may be contained only if check finds that part sound
// afterwards. Otherwise the program crashes.
func Shared(check func() error) {
	value := recover()
	if value == nil {
		return
	}
	if damage := Run(slog.New(slog.DiscardHandler), "", check); damage != nil {
		last := fmt.Sprintf("%v, which has damaged what all streams share (%v)\n\n%s", value, damage, debug.Stack())
		go func() { panic(last) }() // where no caller can recover
		select {}
	}
	panic(value)
}

// report must be called while the panicking goroutine's stack is still there.
func report(log *slog.Logger, what string, value any) error {
	if log == nil {
		log = slog.Default()
	}
	log.Error("a fault in CHARMS ended "+what+"; all else goes on: please report this with its trace",
		"panic", fmt.Sprint(value), "trace", string(debug.Stack()))
	return fmt.Errorf("%w (%v)", ErrPanic, value)
}
