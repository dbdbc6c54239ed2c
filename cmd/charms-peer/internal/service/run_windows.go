package service

import (
	"context"
	"fmt"
	"runtime/debug"
	"time"

	"golang.org/x/sys/windows/svc"

	"charms/internal/version"
	"charms/internal/watchdog"
)

const (
	maxLog = 10 << 20
	// hangLimit is the same as in the systemd units.
	hangLimit = time.Minute
	// stopWithin covers a peer's hand-over of its hosts.
	stopWithin = 20 * time.Second
)

// Run runs the program for Windows' service manager, until that stops it.
func Run(program Program) error {
	home, err := findHome()
	if err != nil {
		return err
	}
	if err := svc.Run(Name, handler{program, home}); err != nil {
		return fmt.Errorf(`only Windows itself can run this (%w): use "charms-peer service install"`, err)
	}
	return nil
}

type handler struct {
	program Program
	home    Home
}

// Execute implements svc.Handler. After a status other than 0, Windows starts the service again.
func (h handler) Execute(_ []string, requests <-chan svc.ChangeRequest, status chan<- svc.Status) (ownStatus bool, code uint32) {
	debug.SetTraceback("all")
	log := &logFile{path: h.home.Log(), limit: maxLog}
	fmt.Fprintf(log, "%s the service starts  version=%q\n", time.Now().Format(time.DateTime), version.String())

	life, end := context.WithCancel(context.Background())
	defer end()
	ctx, stop := context.WithCancel(watchdog.New(hangLimit).Start(life))
	defer stop()
	ended := make(chan int, 1)
	go func() { ended <- h.program(ctx, h.home, log) }()
	status <- svc.Status{State: svc.Running, Accepts: svc.AcceptStop | svc.AcceptShutdown}
	for {
		select {
		case exit := <-ended:
			if ctx.Err() != nil {
				exit = 0
			}
			return exit != 0, uint32(exit)
		case request := <-requests:
			switch request.Cmd {
			case svc.Stop, svc.Shutdown:
				status <- svc.Status{State: svc.StopPending, WaitHint: uint32(stopWithin.Milliseconds())}
				stop()
			case svc.Interrogate:
				status <- request.CurrentStatus
			}
		}
	}
}
