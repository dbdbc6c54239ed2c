package peer

import (
	"context"
	"encoding/json"
	"time"

	"charms/peer/internal/ingest"
)

// InspectConfig says which source to inspect.
type InspectConfig struct {
	// Source is as Source.Location, and Interface as in Config.
	Source, Interface string
	// Listen is how long to listen. With 0, an SDP file is only read, and a URL
	// is listened to for a few seconds.
	Listen time.Duration
}

// Inspection describes a source.
type Inspection struct{ found ingest.Inspection }

// String is for people, and its words may change.
func (i Inspection) String() string { return i.found.String() }

// MarshalJSON returns what `charms-peer inspect --json` prints.
func (i Inspection) MarshalJSON() ([]byte, error) { return json.Marshal(i.found) }

// Inspect reads a source, without a server.
func Inspect(ctx context.Context, config InspectConfig) (Inspection, error) {
	found, err := ingest.Inspect(ctx, ingest.InspectConfig{Source: config.Source, Interface: config.Interface, Listen: config.Listen})
	return Inspection{found}, err
}
