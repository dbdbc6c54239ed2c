//go:build !windows

package service

import "errors"

var errNotWindows = errors.New("this command is for Windows: on Linux enable the unit charms-host or charms-relayer, " +
	"and on macOS load the launchd file, as docs/site/install.md says")

// Install works only on Windows.
func Install([]string, []byte) (Home, error) { return "", errNotWindows }

// Uninstall works only on Windows.
func Uninstall() (Home, error) { return "", errNotWindows }

// Run works only on Windows.
func Run(Program) error { return errNotWindows }
