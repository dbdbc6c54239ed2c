package store

import (
	"context"
	"database/sql"
	"net/netip"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
)

// liveTables are the tables that hold the live picture.
type liveTables struct {
	nodes     *mirrored[protocol.NodeID, nodeRow]
	sightings *mirrored[protocol.NodeID, sightingRow]
	streams   *mirrored[protocol.StreamName, streamRow]
	offers    *mirrored[nodeStream, offerRow]
	sessions  *mirrored[protocol.SessionID, sessionRow]
	waiting   *mirrored[nodeStream, waitingRow]
}

type nodeStream struct {
	node   protocol.NodeID
	stream protocol.StreamName
}

func newLiveTables() liveTables {
	t := liveTables{
		nodes: newMirrored[protocol.NodeID, nodeRow]("live_nodes", 1,
			"node_id role online rtt relay uplink max_hosts hosts backups used capacity health viewers"),
		sightings: newMirrored[protocol.NodeID, sightingRow]("sightings", 1,
			"node_id since address software udp nat mapping filtering features"),
		streams: newMirrored[protocol.StreamName, streamRow]("live_streams", 1,
			"stream title tracks rate on_air since ended sources hosts waiting viewers depth split thinned room"),
		offers: newMirrored[nodeStream, offerRow]("live_offers", 2,
			"node_id stream source depth rate hosts room health"),
		sessions: newMirrored[protocol.SessionID, sessionRow]("live_sessions", 1,
			"id stream host_id relayer_id role state path channels fill last_resort depth opened_at available health rate rtt jitter loss thinning share"),
		waiting: newMirrored[nodeStream, waitingRow]("live_waiting", 2, "node_id stream since reason"),
	}
	t.sightings.lasting = true
	return t
}

func clearLiveTables(ctx context.Context, tx *sql.Tx) error {
	_, err := tx.ExecContext(ctx, `DELETE FROM live_nodes; DELETE FROM live_streams; DELETE FROM live_offers;
		DELETE FROM live_sessions; DELETE FROM live_waiting; DELETE FROM live_readiness`)
	return err
}

// noteContacts takes the nodes that are shown as connected to have left when the server was last alive.
func noteContacts(ctx context.Context, tx *sql.Tx) error {
	_, err := tx.ExecContext(ctx, `UPDATE sightings SET left_at = (SELECT alive_at FROM leader)
		WHERE node_id IN (SELECT node_id FROM live_nodes WHERE online = 1)`)
	return err
}

// departures returns the edit that notes who has left since the last picture, if anyone has.
func (t liveTables) departures(p *live.Picture) []edit {
	var left [][]any
	for id, was := range t.nodes.rows {
		if was.row.online && !p.Online(id) {
			left = append(left, []any{at(now()), id})
		}
	}
	if left == nil {
		return nil
	}
	return []edit{func(ctx context.Context, _ *database, tx *sql.Tx) error {
		return execChunks(ctx, tx, "UPDATE sightings SET left_at = $1 WHERE node_id = $2", left, 1)
	}}
}

// compare returns the edits that turn the last picture into this one.
func (t liveTables) compare(p *live.Picture) []edit {
	edits := t.departures(p)
	for i := range p.Nodes {
		n := &p.Nodes[i]
		t.nodes.put(n.ID, nodeRow{
			n.ID, n.Role, n.Online, n.Relay, n.RTT, n.Uplink, n.Load, n.Capacity, n.MaxHosts, n.Hosts, n.Backups, n.Viewers, n.Health,
		})
		if n.Online || n.Addr.IsValid() { // else it is known only by another's word
			t.sightings.put(n.ID, sightingRow{n.ID, n.Since, n.Addr, n.Software, n.UDP, n.NAT, n.Mapping, n.Filtering, featureWords(n.Features)})
		}
	}
	for _, s := range p.Streams {
		t.streams.put(s.Name, streamRow{
			s.Name, s.Media.Title, s.Rate, s.OnAir, s.Ended, s.Since, len(s.Media.Tracks), s.Sources, s.Hosts, s.Waiting, s.Viewers, s.Depth,
			s.Split, s.Thinned, s.Room,
		})
	}
	for _, o := range p.Offers {
		t.offers.put(nodeStream{o.Node, o.Stream}, offerRow(o))
	}
	for i := range p.Sessions {
		s := sessionRow(p.Sessions[i])
		s.Quality.Loss = share(s.Quality.Loss)
		t.sessions.put(s.ID, s)
	}
	for _, w := range p.Waiting {
		key := nodeStream{w.Host, w.Stream}
		t.waiting.put(key, waitingRow{key, w.Since, w.Reason})
	}
	edits = t.nodes.settle(edits)
	edits = t.sightings.settle(edits)
	edits = t.streams.settle(edits)
	edits = t.offers.settle(edits)
	edits = t.sessions.settle(edits)
	return t.waiting.settle(edits)
}

type nodeRow struct {
	id                                protocol.NodeID
	role                              protocol.NodeRole
	online, relay                     bool
	rtt                               time.Duration
	uplink, load, capacity            protocol.Rate
	maxHosts, hosts, backups, viewers int
	health                            protocol.Health
}

func (r nodeRow) values() []any {
	return []any{
		r.id, clean(r.role), flag(r.online), r.rtt.Microseconds(), flag(r.relay), r.uplink,
		r.maxHosts, r.hosts, r.backups, r.load, r.capacity, orNull(r.health), r.viewers,
	}
}

type sightingRow struct {
	id                 protocol.NodeID
	since              time.Time
	addr               netip.Addr
	software           string
	udp, nat           bool
	mapping, filtering protocol.Behaviour
	features           string
}

// featureWords puts spaces between the features, so that a row can be compared.
func featureWords(features []protocol.Feature) (words string) {
	for _, feature := range features {
		words += string(feature) + " "
	}
	return words
}

func (r sightingRow) values() []any {
	addr := sql.NullString{String: r.addr.Unmap().String(), Valid: r.addr.IsValid()}
	return []any{r.id, at(r.since), addr, orNull(r.software), flag(r.udp), flag(r.nat), orNull(r.mapping), orNull(r.filtering), orNull(r.features)}
}

type streamRow struct {
	name                                            protocol.StreamName
	title                                           string
	rate                                            protocol.Rate
	onAir, ended                                    bool
	since                                           time.Time
	tracks, sources, hosts, waiting, viewers, depth int
	split, thinned, room                            int
}

func (r streamRow) values() []any {
	return []any{
		clean(r.name), clean(r.title), r.tracks, r.rate, flag(r.onAir), at(r.since), flag(r.ended),
		r.sources, r.hosts, r.waiting, r.viewers, r.depth, r.split, r.thinned, r.room,
	}
}

type offerRow live.Offer

func (r offerRow) values() []any {
	return []any{r.Node, clean(r.Stream), flag(r.Source), r.Depth, r.Rate, r.Hosts, r.Room, orNull(r.Health)}
}

type sessionRow live.Session

func (r sessionRow) values() []any {
	q := r.Quality
	return []any{
		r.ID, clean(r.Stream), r.Host, r.Relayer, clean(r.Role), clean(r.State), orNull(r.Path), r.Channels, flag(r.Fill), flag(r.LastResort),
		r.Depth, at(r.Opened), r.Available, orNull(q.Health), q.Rate, q.RTT.Microseconds(), q.Jitter.Microseconds(), q.Loss,
		orNull(q.Thinning), int(r.Share),
	}
}

type waitingRow struct {
	nodeStream
	since  time.Time
	reason string
}

func (r waitingRow) values() []any {
	return []any{r.node, clean(r.stream), at(r.since), clean(r.reason)}
}
