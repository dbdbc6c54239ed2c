package ingest

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"sync"

	"charms/protocol"
)

// Inspection is what a source holds.
type Inspection struct {
	// Name is the session's title, if it has one.
	Name string `json:"name"`
	// Stream is the name that a relayer offers it under by default.
	Stream protocol.StreamName `json:"stream,omitempty"`
	Media  []InspectedTrack    `json:"media"`
	// Announced is the streams of a sap:// source, which has no Media of its own.
	Announced []Inspection `json:"announced,omitempty"`
	Warnings  []string     `json:"warnings,omitempty"`
}

// InspectedTrack is one track of an Inspection.
type InspectedTrack struct {
	Kind string `json:"kind"`
	// Address is empty where any address of this machine will do, and Port too for a connection.
	Address netip.Addr `json:"address"`
	Port    uint16     `json:"port"`
	// RTP is unset for bare MPEG-TS.
	RTP bool `json:"rtp"`
	// Sources and Excluded are the source filter.
	Sources  []netip.Addr `json:"sources"`
	Excluded []netip.Addr `json:"excluded,omitempty"`
	// Codecs are those declared or, once MPEG-TS has been heard, those inside it.
	Codecs []string `json:"codecs"`
	// Programmes are those that the tables of MPEG-TS list, once it has been heard.
	Programmes []Programme `json:"programmes,omitempty"`
	// Heard is nil unless the source was listened to.
	Heard *Reception `json:"heard,omitempty"`
}

// Programme is one programme of a transport stream.
type Programme struct {
	Number uint16   `json:"number"`
	Name   string   `json:"name"`
	Codecs []string `json:"codecs"`
	// Present says that its sound or video arrives, and Played that it is the one that classrooms see.
	Present bool `json:"present"`
	Played  bool `json:"played"`
}

func (p Programme) summary() string {
	text := "programme " + programmeLabel(p.Number, p.Name)
	if len(p.Codecs) > 0 {
		text += ", " + strings.Join(p.Codecs, " + ")
	}
	switch {
	case !p.Present:
		text += ", does not arrive"
	case p.Played:
		text += ", played"
	}
	return text
}

// Reception counts what arrived for a track.
type Reception struct {
	BitsPerSecond int64 `json:"rate_bps"`
	Packets       int64 `json:"packets"`
	// Lost is exact for RTP, and a lower bound for bare MPEG-TS.
	Lost int64 `json:"lost"`
	// Repaired packets were made good from parity or a second copy, and are not among the Lost.
	Repaired   int64 `json:"repaired"`
	Reordered  int64 `json:"reordered"`
	Duplicates int64 `json:"duplicates"`
	Restarts   int64 `json:"restarts"`
	// Unusable datagrams were neither RTP nor MPEG-TS.
	Unusable int64 `json:"unusable"`
}

// String lays the inspection out for people. It does not end in a newline.
func (in Inspection) String() string {
	var lines []string
	for _, announced := range in.Announced {
		lines = append(lines, announced.String())
	}
	if len(in.Media) > 0 {
		lines = append(lines, fmt.Sprintf("%s, offered as %q", cmp.Or(in.Name, "Untitled"), in.Stream))
	}
	for i, track := range in.Media {
		lines = append(lines, fmt.Sprintf("  track %d: %s", i+1, track.summary()))
		if track.Heard != nil {
			lines = append(lines, "           "+track.Heard.summary())
		}
		for _, p := range track.Programmes {
			lines = append(lines, "           "+p.summary())
		}
	}
	for _, warning := range in.Warnings {
		lines = append(lines, "warning: "+warning)
	}
	return strings.Join(lines, "\n")
}

func (t InspectedTrack) summary() string {
	text := t.Kind
	if len(t.Codecs) > 0 {
		text += ", " + strings.Join(t.Codecs, " + ")
	}
	if t.RTP {
		text += ", in RTP"
	} else {
		text += ", bare MPEG-TS"
	}
	if t.Port != 0 {
		text += ", at " + describe(netip.AddrPortFrom(t.Address, t.Port))
	}
	list := func(addrs []netip.Addr) string { return strings.Trim(fmt.Sprint(addrs), "[]") }
	if len(t.Sources) > 0 {
		text += ", only from " + list(t.Sources)
	}
	if len(t.Excluded) > 0 {
		text += ", not from " + list(t.Excluded)
	}
	return text
}

func (r Reception) summary() string {
	text := "nothing arrived"
	if r.Packets > 0 {
		text = fmt.Sprintf("%d kbit/s, %d packets, %d lost (%.1f%%)",
			r.BitsPerSecond/1000, r.Packets, r.Lost, 100*float64(r.Lost)/float64(r.Packets+r.Lost))
	}
	for _, count := range []struct {
		n    int64
		what string
	}{{r.Repaired, "repaired"}, {r.Reordered, "out of order"}, {r.Duplicates, "twice"}, {r.Restarts, "after a restart or pause"}, {r.Unusable, "unusable"}} {
		if count.n > 0 {
			text += fmt.Sprintf(", %d %s", count.n, count.what)
		}
	}
	return text
}

// warningLog is a slog.Handler that keeps the first warnings as sentences.
type warningLog struct {
	mu       sync.Mutex
	warnings []string
}

func (w *warningLog) Enabled(_ context.Context, level slog.Level) bool {
	return level >= slog.LevelWarn
}
func (w *warningLog) WithAttrs([]slog.Attr) slog.Handler { return w }
func (w *warningLog) WithGroup(string) slog.Handler      { return w }

func (w *warningLog) Handle(_ context.Context, record slog.Record) error {
	const maxWarnings = 100
	text := strings.TrimSuffix(record.Message, retrying)
	for attr := range record.Attrs {
		if attr.Key == "why" || attr.Key == "error" {
			text += ": " + attr.Value.String()
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.warnings) < maxWarnings {
		w.warnings = append(w.warnings, text)
	}
	return nil
}

func (w *warningLog) all() []string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.warnings)
}
