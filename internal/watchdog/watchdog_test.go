package watchdog

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestAHangStopsTheSignsOfLifeAndIsNamed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var signs atomic.Int32
		hung, lock := make(chan string, 1), make(chan struct{}, 1)
		take := func() { lock <- struct{}{}; <-lock }
		d := New(time.Minute)
		d.alive, d.hung = func() { signs.Add(1) }, func(part string) { hung <- part }
		ctx := d.Start(t.Context())
		ended, end := context.WithCancel(ctx)
		Watch(ended, "a part that has ended", take)
		end()
		synctest.Wait()
		Watch(ctx, "the engine", take)

		lock <- struct{}{} // slow, but not hung
		time.Sleep(50 * time.Second)
		<-lock
		time.Sleep(10 * time.Minute)
		if signs.Load() < 40 || len(hung) > 0 {
			t.Fatalf("%d signs of life, and %d hangs", signs.Load(), len(hung))
		}

		lock <- struct{}{}
		began, before := time.Now(), signs.Load()
		if part := <-hung; part != "the engine" || signs.Load() != before || time.Since(began) > 75*time.Second {
			t.Errorf("%s hung after %v, with %d more signs of life", part, time.Since(began), signs.Load()-before)
		}
		<-lock
	})
}

func TestAPartThatHangsAsItEndsIsAHang(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		hung, d := make(chan string, 1), New(time.Minute)
		d.hung = func(part string) { hung <- part }
		ended, end := context.WithCancel(d.Start(t.Context()))
		end()
		Await(ended, "a slow end", func() { time.Sleep(50 * time.Second) })
		time.Sleep(10 * time.Minute)
		Await(ended, "no end", func() {
			if part := <-hung; part != "no end" {
				t.Errorf("%s is said to hang", part)
			}
		})
	})
}
