package service

import (
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/windows"
	"golang.org/x/sys/windows/svc"
	"golang.org/x/sys/windows/svc/mgr"
)

// startWatch is how long Install looks on, so that a service that cannot start is not called running.
const startWatch = 3 * time.Second

// Install makes or updates a service that runs a copy of this program with
// args, and starts it. Flags is the text of its file, or nil to keep that.
func Install(args []string, flags []byte) (Home, error) {
	manager, home, err := connect()
	if err != nil {
		return home, err
	}
	defer manager.Disconnect()
	if err := home.prepare(); err != nil {
		return home, err
	}
	service, err := manager.OpenService(Name)
	if err == nil {
		err = stop(service)
	} else {
		service, err = manager.CreateService(Name, os.Args[0], mgr.Config{StartType: mgr.StartDisabled})
	}
	if service != nil {
		defer service.Close()
	}
	if err != nil {
		return home, fmt.Errorf("cannot set up the service (%w): close the Services window, and try again", err)
	}
	program, err := copyProgram()
	if err != nil {
		return home, fmt.Errorf("cannot copy the program to Program Files: %w", err)
	}
	if err := home.configure(flags); err != nil {
		return home, fmt.Errorf("cannot save the service's flags: %w", err)
	}
	if err := describe(service, append([]string{program}, args...)); err != nil {
		return home, fmt.Errorf("cannot set up the service: %w", err)
	}
	if err := service.Start(); err != nil {
		return home, fmt.Errorf("the service is installed, but did not start: %w", err)
	}
	time.Sleep(startWatch)
	if status, err := service.Query(); err != nil || status.State == svc.Stopped {
		return home, fmt.Errorf("the service is installed, but has stopped: %s says why", home.Log())
	}
	return home, nil
}

// Uninstall stops and removes the service.
func Uninstall() (Home, error) {
	manager, home, err := connect()
	if err != nil {
		return home, err
	}
	defer manager.Disconnect()
	service, err := manager.OpenService(Name)
	if err != nil {
		return home, fmt.Errorf("cannot open the service %s: %w", Name, err)
	}
	defer service.Close()
	if err := errors.Join(stop(service), service.Delete()); err != nil {
		return home, fmt.Errorf("cannot remove the service: %w", err)
	}
	removeProgram()
	return home, nil
}

func connect() (*mgr.Mgr, Home, error) {
	home, err := findHome()
	if err != nil {
		return nil, "", err
	}
	manager, err := mgr.Connect()
	if err != nil {
		return nil, "", fmt.Errorf(`cannot change this machine's services (%w): open the terminal with "Run as administrator"`, err)
	}
	return manager, home, nil
}

// describe has the service run under an account of its own, with no rights
// beyond its folder, and be started again whenever it fails.
func describe(service *mgr.Service, command []string) error {
	const countFor = time.Hour
	err := service.UpdateConfig(mgr.Config{
		DisplayName: "CHARMS peer", Description: "Receives lectures for a classroom, and passes them on.",
		BinaryPathName: windows.ComposeCommandLine(command), ServiceStartName: `NT SERVICE\` + Name,
		ServiceType: windows.SERVICE_WIN32_OWN_PROCESS, StartType: mgr.StartAutomatic, ErrorControl: mgr.ErrorNormal,
		SidType: windows.SERVICE_SID_TYPE_UNRESTRICTED,
	})
	if err != nil {
		return err
	}
	// The last action repeats. Its minute spares the log when a flag is wrong.
	soon, later := mgr.RecoveryAction{Type: mgr.ServiceRestart, Delay: 5 * time.Second}, mgr.RecoveryAction{Type: mgr.ServiceRestart, Delay: time.Minute}
	return errors.Join(
		service.SetRecoveryActions([]mgr.RecoveryAction{soon, soon, later}, uint32(countFor.Seconds())),
		service.SetRecoveryActionsOnNonCrashFailures(true))
}

func stop(service *mgr.Service) error {
	for deadline := time.Now().Add(stopWithin); time.Now().Before(deadline); time.Sleep(200 * time.Millisecond) {
		status, err := service.Query()
		if err != nil || status.State == svc.Stopped {
			return err
		}
		if status.State == svc.Running {
			_, _ = service.Control(svc.Stop) // the next Query tells
		}
	}
	return errors.New("it does not stop")
}
