// Package service runs a peer as a Windows service. Other systems have service
// managers that need no code, only the files that a release ships.
package service

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// Name is the service's, and that of the account which Windows makes for it.
const Name = "charms-peer"

// Home is the service's folder, in ProgramData.
type Home string

// Config is the file of flags.
func (h Home) Config() string { return filepath.Join(string(h), "peer.toml") }

// State is the peer's state folder.
func (h Home) State() string { return filepath.Join(string(h), "state") }

// Log is the file that takes the log, and the trace of a crash.
func (h Home) Log() string { return filepath.Join(string(h), "peer.log") }

// Program runs until ctx ends, and returns its exit status.
type Program func(ctx context.Context, home Home, log io.Writer) int

// configure saves the flags, and keeps the file that they replace. With nil
// flags it only makes sure that there is a file.
func (h Home) configure(flags []byte) error {
	const heading = "# Flags of the service, without their dashes. Restart it after a change.\n"
	switch _, err := os.Stat(h.Config()); {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil || flags == nil:
		return err
	default:
		if err := os.Rename(h.Config(), h.Config()+".old"); err != nil {
			return err
		}
	}
	return os.WriteFile(h.Config(), append([]byte(heading), flags...), 0o600)
}
