package when

import (
	"context"
	"testing"
	"testing/synctest"
	"time"
)

func TestTheZeroTimeIsNoDeadline(t *testing.T) {
	var never time.Time
	first, second := time.Unix(1, 0), time.Unix(2, 0)
	for _, c := range []struct{ a, b, sooner, later time.Time }{
		{first, second, first, second},
		{second, first, first, second},
		{never, first, first, first},
		{first, never, first, first},
		{never, never, never, never},
	} {
		if sooner, later := Sooner(c.a, c.b), Later(c.a, c.b); !sooner.Equal(c.sooner) || !later.Equal(c.later) {
			t.Errorf("of %v and %v, the sooner is %v and the later %v", c.a, c.b, sooner, later)
		}
	}
}

func TestSleepEndsWithItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 3*time.Second)
		defer cancel()
		began := time.Now()
		if first, second := Sleep(ctx, 2*time.Second), Sleep(ctx, time.Hour); first != nil || second == nil || time.Since(began) != 3*time.Second {
			t.Errorf("the sleeps gave %v and %v, after %v", first, second, time.Since(began))
		}
	})
}
