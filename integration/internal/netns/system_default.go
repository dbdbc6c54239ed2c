//go:build !linux

package netns

import (
	"errors"
	"os"
	"syscall"
)

// New skips the test before any of these is called.

func unshare() (*os.File, error)          { return nil, errors.ErrUnsupported }
func enter(*os.File, func() error) error  { return errors.ErrUnsupported }
func openTUN(string) (*os.File, error)    { return nil, errors.ErrUnsupported }
func dieWithParent() *syscall.SysProcAttr { return nil }
