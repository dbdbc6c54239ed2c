package netcheck

import (
	"fmt"
	"strings"

	"charms/protocol"
)

// Running is what only a peer that runs can tell.
type Running struct {
	Name string `json:"name"`
	// Offline says why the peer has no connection to the server, or is empty.
	Offline string   `json:"offline,omitempty"`
	Streams []Stream `json:"streams"`
	// Hosts is how many it feeds, and Sending the rate of that.
	Hosts   int           `json:"hosts"`
	Sending protocol.Rate `json:"sending_bps"`
}

// Stream is one that a running peer holds.
type Stream struct {
	Name protocol.StreamName `json:"name"`
	// Rate is the whole stream's, even when it is thinned.
	Rate     protocol.Rate     `json:"rate_bps"`
	Health   protocol.Health   `json:"health"`
	Source   bool              `json:"source"`
	Mains    []Main            `json:"mains"`
	Backup   string            `json:"backup,omitempty"`
	Thinning protocol.Thinning `json:"thinning,omitempty"`
}

// Main is a relayer that sends a stream, or a share of it.
type Main struct {
	Relayer string         `json:"relayer"`
	Share   protocol.Share `json:"sixteenths"`
}

func (s Stream) words() string {
	var mains []string
	for _, m := range s.Mains {
		mains = append(mains, fmt.Sprintf("%s from %q", shareWords(m.Share), m.Relayer))
	}
	supply := strings.Join(mains, ", ")
	switch {
	case s.Source:
		supply = "from its own source"
	case supply == "":
		supply = "no relayer yet"
	}
	if s.Backup != "" {
		supply += fmt.Sprintf("; backup %q", s.Backup)
	}
	return fmt.Sprintf("%v, %s: %s", s.Rate, s.condition(), supply)
}

func (s Stream) condition() string {
	switch s.Thinning {
	case "":
		return string(s.Health)
	case protocol.ThinSound:
		return "thinned to sound alone"
	case protocol.ThinSlides:
		return "thinned to sound and slides"
	}
	return "thinned to fewer pictures"
}

func shareWords(s protocol.Share) string {
	return choose(s == protocol.WholeShare, "all", fmt.Sprintf("%d/%d", s, protocol.WholeShare))
}
