package store

import (
	"context"
	"database/sql"
	"maps"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
)

// maxBacklog bounds each kind of history that waits for the database. It holds
// the reconnection of 10,000 nodes, or ten minutes of their quality.
const maxBacklog = 50000

var _ live.Recorder = (*Mirror)(nil)

// backlog is history that is ready to be written.
type backlog struct {
	events   []Event
	tallies  []*tally
	sessions map[protocol.SessionID]pastSession
	uplinks  map[protocol.NodeID]measurement
}

type pastSession struct {
	live.Session
	ended  time.Time
	reason string
}

type measurement struct {
	uplink protocol.Rate
	at     time.Time
}

func newBacklog() backlog {
	return backlog{sessions: map[protocol.SessionID]pastSession{}, uplinks: map[protocol.NodeID]measurement{}}
}

func (b backlog) empty() bool {
	return len(b.events)+len(b.tallies)+len(b.sessions)+len(b.uplinks) == 0
}

// SessionOpened starts a session's history.
func (m *Mirror) SessionOpened(session live.Session) { m.SessionEnded(session, time.Time{}, "") }

// SessionEnded completes a session's history.
func (m *Mirror) SessionEnded(session live.Session, at time.Time, reason string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.queueSession(m.backlog, pastSession{session, at, reason})
}

// queueSession adds or updates a session. Its number does not let other nodes rewrite it.
func (m *Mirror) queueSession(b backlog, s pastSession) {
	old, queued := b.sessions[s.ID]
	if queued && old.Host == s.Host && old.Relayer == s.Relayer || !queued && m.fits(len(b.sessions)) {
		b.sessions[s.ID] = s
	}
}

// Event adds to the log.
func (m *Mirror) Event(e live.Event) {
	if e.At.IsZero() {
		e.At = time.Now()
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.fits(len(m.backlog.events)) {
		m.backlog.events = append(m.backlog.events, Event{
			At: e.At, Kind: e.Kind, Node: e.Node, Stream: e.Stream, From: e.From, To: e.To, Cause: e.Cause, Pause: e.Pause, Detail: e.Detail,
		})
	}
}

// Measured keeps a node's uplink for its next connection.
func (m *Mirror) Measured(node protocol.NodeID, uplink protocol.Rate) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if uplink > 0 && m.fits(len(m.backlog.uplinks)) {
		m.backlog.uplinks[node] = measurement{uplink, time.Now()}
	}
}

// Sample adds a report to its series' running interval.
func (m *Mirror) Sample(s live.Sample) {
	key := series{s.Node, s.Relayer, s.Stream}
	m.mu.Lock()
	defer m.mu.Unlock()
	t := m.running[key]
	if t != nil && !t.holds(s.At) {
		m.finish(t)
		t = nil
	}
	if t == nil {
		if !m.fits(len(m.running)) {
			return
		}
		span := tallySpan(max(m.series, len(m.running)+1))
		t = &tally{series: key, start: s.At.Truncate(span), span: span}
		m.running[key] = t
	}
	t.add(s)
}

// fits reports whether a queue of this length has room, and counts a drop if not.
func (m *Mirror) fits(length int) bool {
	if length >= maxBacklog {
		m.dropped++
	}
	return length < maxBacklog
}

func (m *Mirror) finish(t *tally) {
	delete(m.running, t.series)
	if m.fits(len(m.backlog.tallies)) {
		m.backlog.tallies = append(m.backlog.tallies, t)
	}
}

// take returns the history that is ready, with the running intervals if all is set.
func (m *Mirror) take(picture *live.Picture, all bool) backlog {
	series := 0
	for _, stream := range picture.Streams {
		series += stream.Sources + stream.Hosts
	}
	now := time.Now()
	m.mu.Lock()
	defer m.mu.Unlock()
	m.series = series
	for _, t := range m.running {
		if all || !t.holds(now) {
			m.finish(t)
		}
	}
	taken := m.backlog
	m.backlog = newBacklog()
	return taken
}

// putBack queues history that could not be written ahead of what came since.
func (m *Mirror) putBack(old backlog) {
	m.mu.Lock()
	defer m.mu.Unlock()
	old.events = appendBounded(old.events, m.backlog.events, &m.dropped)
	old.tallies = appendBounded(old.tallies, m.backlog.tallies, &m.dropped)
	for _, session := range m.backlog.sessions {
		m.queueSession(old, session)
	}
	maps.Copy(old.uplinks, m.backlog.uplinks) // one entry a node
	m.backlog = old
}

func appendBounded[T any](queue, more []T, dropped *int) []T {
	room := min(len(more), maxBacklog-len(queue))
	*dropped += len(more) - room
	return append(queue, more[:room]...)
}

// takeDropped returns how many records did not fit since the last call.
func (m *Mirror) takeDropped() (dropped int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	dropped, m.dropped = m.dropped, 0
	return dropped
}

func (b backlog) write(ctx context.Context, d *database, tx *sql.Tx) error {
	var events, tallies, sessions, uplinks [][]any
	for _, e := range b.events {
		events = append(events, e.values())
	}
	for _, t := range b.tallies {
		tallies = append(tallies, t.values())
	}
	for _, s := range b.sessions {
		sessions = append(sessions, []any{
			s.ID, clean(s.Stream), s.Host, s.Relayer, clean(s.Role), orNull(s.Path), flag(s.Fill), flag(s.LastResort),
			at(s.Created), at(s.Opened), at(s.ended), orNull(s.reason),
		})
	}
	for node, m := range b.uplinks {
		uplinks = append(uplinks, []any{node, m.uplink, at(m.at)})
	}
	for _, insert := range []struct {
		head, tail string
		rows       [][]any
	}{
		{insertEvents, "", events},
		{insertQuality, "", tallies},
		{"INSERT INTO session_history (id, stream, host_id, relayer_id, role, path, fill, last_resort, created_at, opened_at, ended_at, reason)",
			`ON CONFLICT (id) DO UPDATE SET role = excluded.role, path = coalesce(excluded.path, session_history.path),
			opened_at = coalesce(session_history.opened_at, excluded.opened_at), ended_at = excluded.ended_at, reason = excluded.reason
			WHERE session_history.host_id = excluded.host_id AND session_history.relayer_id = excluded.relayer_id`, sessions},
		{"INSERT INTO measurements (node_id, uplink, measured_at)",
			"ON CONFLICT (node_id) DO UPDATE SET uplink = excluded.uplink, measured_at = excluded.measured_at", uplinks},
	} {
		if err := d.insertRows(ctx, tx, insert.head, insert.tail, insert.rows); err != nil {
			return err
		}
	}
	return nil
}
