package peer

import (
	"net/http"
	"path/filepath"
	"slices"

	"charms/peer/internal/archive"
	"charms/peer/internal/fetch"
	"charms/peer/internal/play/download"
	"charms/peer/internal/relay"
	"charms/peer/internal/stream"
	"charms/peer/internal/timetable"
	"charms/protocol"
)

// This file ties the timetable and the recordings to the node.

// recordingsDir is in the state folder, and scratchDir in that.
const recordingsDir, scratchDir = "recordings", "scratch"

// past is what a node knows of times other than now.
type past struct {
	timetable *timetable.Timetable
	// keeper and downloads are nil where nothing is kept.
	keeper    *archive.Keeper
	downloads *download.Routes
}

// openPast returns the tasks that keep time and recordings.
func (n *node) openPast() []task {
	n.past.timetable = timetable.New()
	if n.config.Keep == 0 {
		return []task{n.past.timetable.Run}
	}
	dir := filepath.Join(n.config.StateDir, recordingsDir)
	n.past.keeper = archive.New(archive.Config{Dir: dir, Limit: n.config.Keep, Timetable: n.past.timetable, Uplink: n.uplink, Log: n.log})
	n.past.downloads = download.New(n.past.keeper, filepath.Join(dir, scratchDir), n.log)
	n.closers = append(n.closers, n.past.downloads.Close)
	return []task{n.past.timetable.Run, n.past.keeper.Run}
}

// forPages returns what the pages show of recordings, which may be nothing.
func (p past) forPages() (stream.Archive, http.Handler) {
	if p.keeper == nil {
		return nil, download.None()
	}
	return p.keeper, p.downloads
}

// attachPast follows the control connection, which may have ended.
func (n *node) attachPast() {
	var send func(protocol.Body)
	if n.conn != nil && n.welcome.Features.Has(protocol.FeatureRecordings) {
		send = n.conn.Send
	}
	if n.past.timetable != nil {
		n.past.timetable.Attach(send)
	}
	if n.past.keeper != nil {
		n.past.keeper.Attach(send, n.mesh)
	}
}

// handle takes what concerns the past from a message of the server's.
func (p past) handle(body protocol.Body) {
	if p.timetable == nil {
		return
	}
	switch m := body.(type) {
	case *protocol.Clock:
		p.timetable.SetClock(m)
	case *protocol.Timetable:
		p.timetable.Set(*m)
	}
	if p.keeper != nil {
		p.keeper.Handle(body)
	}
}

// keepStreams records what passes through the node. Of a directory of announced
// streams, that is only those which somebody has asked for.
func (n *node) keepStreams(standings []relay.Standing) {
	keeper := n.past.keeper
	if keeper == nil {
		return
	}
	line := fetch.Idle
	for i := range standings {
		s := &standings[i]
		switch {
		case s.Source || s.Health == protocol.Silent:
		case s.Health == protocol.Narrow:
			line = fetch.Full
		default:
			line = max(line, fetch.Live)
		}
		in := n.streams[s.Stream]
		if in == nil || s.Stream.IsRehearsal() {
			continue
		}
		if s.Source && !in.reserved && !n.askedFor(s.Stream, in) {
			keeper.Stop(s.Stream)
			continue
		}
		keeper.Record(archive.Taking{Stream: s.Stream, Since: s.Since, Source: s.Source}, func() stream.Reader {
			if reader := n.engine.Follow(s.Stream, stream.LastKeyframe); reader != nil {
				return reader
			}
			return nil
		})
	}
	keeper.SetLine(line)
}

func (n *node) askedFor(name protocol.StreamName, in *interest) bool {
	return in.players > 0 || in.subscribed || slices.ContainsFunc(n.engine.Sessions(), func(s protocol.SessionState) bool {
		return s.Stream == name && !s.Fill
	})
}
