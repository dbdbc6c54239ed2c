package server

import (
	"context"
	"errors"
)

// Run serves until ctx ends, and then returns nil.
func Run(ctx context.Context, config Config) error {
	return errors.ErrUnsupported
}

// RunProbe runs a bandwidth server until ctx ends, and then returns nil.
func RunProbe(ctx context.Context, config ProbeConfig) error {
	return errors.ErrUnsupported
}
