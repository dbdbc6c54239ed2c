// Package cores keeps a program that has little to do on one core.
//
// Given more, Go's scheduler answers each packet by waking a second thread to look
// for work. At a lecture's rate that costs more than the packets do.
package cores

import (
	"context"
	"os"
	"runtime"
	"time"

	"charms/internal/when"
)

const (
	// The program gets all cores once it has used busyShare of one for a period.
	// It goes back to one after calmPeriods in a row below calmShare.
	busyShare, calmShare = 0.25, 0.12
	period, calmPeriods  = time.Second, 10
)

// Govern sets GOMAXPROCS by the load until ctx ends. It does nothing where the
// user has set that variable.
func Govern(ctx context.Context) {
	used, known := cpuTime()
	if !known || os.Getenv("GOMAXPROCS") != "" {
		return
	}
	var load load
	runtime.GOMAXPROCS(1)
	defer runtime.SetDefaultGOMAXPROCS()
	for at := time.Now(); when.Sleep(ctx, period) == nil; {
		wasBusy, usedBefore, before := load.busy, used, at
		used, _ = cpuTime()
		at = time.Now()
		load.note((used - usedBefore).Seconds() / at.Sub(before).Seconds())
		switch {
		case load.busy && !wasBusy:
			runtime.SetDefaultGOMAXPROCS()
		case wasBusy && !load.busy:
			runtime.GOMAXPROCS(1)
		}
	}
}

// load judges whether the program is busy.
type load struct {
	busy bool
	calm int
}

// note takes the share of a core that was used in the last period.
func (l *load) note(share float64) {
	l.calm++
	if share >= calmShare {
		l.calm = 0
	}
	l.busy = share >= busyShare || l.busy && l.calm < calmPeriods
}
