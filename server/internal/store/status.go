package store

import (
	"context"
	"time"

	"charms/protocol"
)

// Status sums up the overlay, as the leading server last wrote it down.
type Status struct {
	// Running is set while a server leads. Without one, only Nodes is counted.
	Running bool      `json:"running"`
	Started time.Time `json:"started,omitzero"`
	// Nodes counts those that have joined and are not revoked; Online those connected.
	Nodes   int            `json:"nodes"`
	Online  int            `json:"online"`
	Streams []StreamStatus `json:"streams"`
}

// StreamStatus sums up a stream that some node offers, receives or asks for.
type StreamStatus struct {
	Name    protocol.StreamName `json:"name"`
	Title   string              `json:"title"`
	OnAir   bool                `json:"on_air"`
	Ended   bool                `json:"ended"`
	Rate    protocol.Rate       `json:"rate_bps"`
	Sources int                 `json:"sources"`
	Hosts   int                 `json:"hosts"`
	Waiting int                 `json:"waiting"`
	Viewers int                 `json:"viewers"`
}

// Presence is what a connected node is doing.
type Presence struct {
	Online  bool            `json:"online"`
	Address string          `json:"address,omitempty"`
	Hosts   int             `json:"hosts"`
	Health  protocol.Health `json:"health,omitempty"`
	// UplinkNow is the uplink that the server goes by, measured or given, or 0.
	UplinkNow protocol.Rate `json:"-"`
}

// leading returns when the leading server started, or zero if none shows signs of life.
func (s *Store) leading(ctx context.Context) (time.Time, error) {
	var running bool
	var started, alive time.Time
	err := s.reader.QueryRowContext(ctx, "SELECT running, started_at, alive_at FROM leader").Scan(&running, stamp{&started}, stamp{&alive})
	if err != nil || !running || time.Since(alive) > 3*aliveEvery {
		return time.Time{}, err
	}
	return started, nil
}

// Status returns the overlay's state.
func (s *Store) Status(ctx context.Context) (Status, error) {
	status := Status{Streams: []StreamStatus{}}
	err := s.reader.QueryRowContext(ctx, "SELECT count(*) FROM nodes WHERE revoked = 0").Scan(&status.Nodes)
	if err == nil {
		status.Started, err = s.leading(ctx)
	}
	if status.Running = !status.Started.IsZero(); !status.Running {
		return status, s.explain(err)
	}
	if err := s.reader.QueryRowContext(ctx, "SELECT count(*) FROM live_nodes WHERE online = 1").Scan(&status.Online); err != nil {
		return status, s.explain(err)
	}
	status.Streams, err = list(ctx, s.reader, func(row scanner) (t StreamStatus, err error) {
		err = row.Scan(&t.Name, &t.Title, &t.OnAir, &t.Ended, &t.Rate, &t.Sources, &t.Hosts, &t.Waiting, &t.Viewers)
		return t, err
	}, "SELECT stream, title, on_air, ended, rate, sources, hosts, waiting, viewers FROM live_streams ORDER BY stream")
	return status, s.explain(err)
}

// LiveStreams returns those that a dish hears and some host gets or asks for. A stream's rate does not tell, since it outlasts the signal.
func (s *Store) LiveStreams(ctx context.Context) ([]protocol.StreamName, error) {
	names, err := list(ctx, s.reader, func(row scanner) (name protocol.StreamName, err error) {
		err = row.Scan(&name)
		return name, err
	}, `SELECT stream FROM live_streams WHERE on_air = 1 AND hosts + waiting > 0
		AND stream IN (SELECT stream FROM live_offers WHERE source = 1 AND rate > 0 AND coalesce(health, '') <> $1) ORDER BY stream`, protocol.Silent)
	return names, s.explain(err)
}

// Presences returns the nodes in the leading server's picture.
func (s *Store) Presences(ctx context.Context) (map[protocol.NodeID]Presence, error) {
	present := map[protocol.NodeID]Presence{}
	started, err := s.leading(ctx)
	if started.IsZero() {
		return present, s.explain(err)
	}
	_, err = list(ctx, s.reader, func(row scanner) (id protocol.NodeID, err error) {
		var p Presence
		err = row.Scan(&id, &p.Online, &p.Address, &p.Hosts, &p.Health, &p.UplinkNow)
		present[id] = p
		return id, err
	}, `SELECT l.node_id, online, coalesce(address, ''), hosts, coalesce(health, ''), uplink
		FROM live_nodes l LEFT JOIN sightings s ON s.node_id = l.node_id`)
	return present, s.explain(err)
}
