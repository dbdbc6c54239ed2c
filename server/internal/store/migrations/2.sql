-- A term: series of events, tags, attendance, rehearsals and alerts.

-- series is the id of the first event that a rule made.
ALTER TABLE schedule ADD COLUMN series BIGINT;
ALTER TABLE schedule ADD COLUMN rule TEXT NOT NULL DEFAULT '';
ALTER TABLE schedule ADD COLUMN zone TEXT NOT NULL DEFAULT '';
ALTER TABLE schedule ADD COLUMN tags TEXT;
ALTER TABLE schedule ADD COLUMN everyone BIGINT NOT NULL DEFAULT 0;
ALTER TABLE schedule ADD COLUMN revision BIGINT NOT NULL DEFAULT 0;

ALTER TABLE invites ADD COLUMN name TEXT NOT NULL DEFAULT '';
ALTER TABLE invites ADD COLUMN tags TEXT;
-- server is the registered name of the server whose last resort joins by the invite.
ALTER TABLE invites ADD COLUMN server TEXT;

ALTER TABLE nodes ADD COLUMN tags TEXT;
ALTER TABLE nodes ADD COLUMN domains TEXT;
-- A deleted node keeps its row, so that history keeps its name and its number is not given out again.
ALTER TABLE nodes ADD COLUMN deleted BIGINT NOT NULL DEFAULT 0;

-- features has spaces between its words.
ALTER TABLE sightings ADD COLUMN features TEXT;
-- left_at is when the node was last known to be connected.
ALTER TABLE sightings ADD COLUMN left_at BIGINT;
UPDATE sightings SET left_at = coalesce(
    (SELECT max(at) FROM events WHERE events.node_id = sightings.node_id AND kind IN ('join', 'leave')), since);

CREATE INDEX events_by_stream ON events (stream, id);

-- Every dish that has ever offered a stream.
CREATE TABLE sources (
    stream     TEXT NOT NULL,
    node_id    BIGINT NOT NULL,
    rate       BIGINT NOT NULL,
    offered_at BIGINT NOT NULL,
    PRIMARY KEY (stream, node_id)
);
INSERT INTO sources (stream, node_id, rate, offered_at)
SELECT stream, node_id, max(rate_sum / reports), max(at) FROM quality
WHERE relayer_id = 0 AND node_id IN (SELECT id FROM nodes WHERE role = 'relayer') GROUP BY stream, node_id;

-- The nodes whose own link was too narrow for a rate, and has not carried that rate since.
CREATE TABLE narrow_links (
    node_id {{key}},
    rate    BIGINT NOT NULL
);

CREATE TABLE rehearsals (
    id         {{key}},
    event_id   BIGINT NOT NULL,
    rate       BIGINT NOT NULL,
    length     BIGINT NOT NULL,
    state      TEXT NOT NULL,
    reason     TEXT NOT NULL,
    asked_at   BIGINT NOT NULL,
    started_at BIGINT,
    ended_at   BIGINT
);
CREATE INDEX rehearsals_by_event ON rehearsals (event_id, id);

-- rehearsal_id is 0 for the event itself.
CREATE TABLE attendance (
    event_id        BIGINT NOT NULL,
    rehearsal_id    BIGINT NOT NULL,
    node_id         BIGINT NOT NULL,
    booked          BIGINT NOT NULL,
    received        BIGINT NOT NULL,
    watched         BIGINT NOT NULL,
    thinned         BIGINT NOT NULL,
    degraded        BIGINT NOT NULL,
    broken          BIGINT NOT NULL,
    offline         BIGINT NOT NULL,
    no_signal       BIGINT NOT NULL,
    no_room         BIGINT NOT NULL,
    unreachable     BIGINT NOT NULL,
    connecting      BIGINT NOT NULL,
    outdated        BIGINT NOT NULL,
    thinning        TEXT NOT NULL,
    viewers         BIGINT NOT NULL,
    packets         BIGINT NOT NULL,
    repaired        BIGINT NOT NULL,
    dish_lost       BIGINT NOT NULL,
    socket_lost     BIGINT NOT NULL,
    path_lost       BIGINT NOT NULL,
    congestion_lost BIGINT NOT NULL,
    quality         TEXT NOT NULL,
    trouble         TEXT,
    PRIMARY KEY (event_id, rehearsal_id, node_id)
);

CREATE TABLE alerts (
    id         {{serial}},
    kind       TEXT NOT NULL,
    event_id   BIGINT NOT NULL,
    stream     TEXT NOT NULL,
    node_id    BIGINT NOT NULL,
    text       TEXT NOT NULL,
    raised_at  BIGINT NOT NULL,
    cleared_at BIGINT
);
CREATE INDEX alerts_by_end ON alerts (cleared_at);

CREATE TABLE deliveries (
    id         {{serial}},
    message_id TEXT NOT NULL,
    body       TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    state      TEXT NOT NULL,
    attempts   BIGINT NOT NULL,
    tried_at   BIGINT,
    error      TEXT NOT NULL
);
CREATE INDEX deliveries_by_state ON deliveries (state, id);

CREATE TABLE live_readiness (
    event_id BIGINT NOT NULL,
    node_id  BIGINT NOT NULL,
    verdict  TEXT NOT NULL,
    reason   TEXT,
    PRIMARY KEY (event_id, node_id)
);

{{replaceView "v_nodes"}} AS
SELECT n.id, n.name, n.role, l.role AS acting_as, coalesce(l.online, 0) AS online, {{time "s.since"}} AS since,
       s.address, s.software, s.udp, s.nat, s.mapping, s.filtering,
       coalesce(nullif(l.uplink, 0), m.uplink) AS uplink_bps, {{time "m.measured_at"}} AS measured_at,
       {{ms "nullif(l.rtt, 0)"}} AS rtt_ms, l.relay AS relays, nullif(l.max_hosts, 0) AS max_hosts, l.hosts, l.backups,
       l.used AS load_bps, l.capacity AS capacity_bps, l.health, l.viewers,
       n.drained, n.revoked, n.streams, n.footprints, n.invite_id AS invite, {{time "n.joined_at"}} AS joined_at,
       n.tags, n.domains,
       {{time "CASE WHEN l.online = 1 THEN (SELECT alive_at FROM leader) ELSE s.left_at END"}} AS last_contact
FROM nodes n
LEFT JOIN live_nodes l ON l.node_id = n.id
LEFT JOIN sightings s ON s.node_id = n.id
LEFT JOIN measurements m ON m.node_id = n.id
WHERE n.deleted = 0;

CREATE VIEW v_tags AS
SELECT n.name AS node, t.value AS tag FROM nodes n, {{each "n.tags"}} t WHERE n.deleted = 0;

{{replaceView "v_invites"}} AS
SELECT id, role, streams, note, {{time "created_at"}} AS created_at, {{time "expires_at"}} AS expires_at,
       nullif(max_uses, 0) AS max_uses, uses, revoked, nullif(name, '') AS name, tags
FROM invites;

-- Scheduled.Booked is the same rule in Go.
{{replaceView "v_bookings"}} AS
SELECT e.id AS event, n.name AS host FROM schedule e, nodes n
WHERE n.deleted = 0 AND (
    EXISTS (SELECT 1 FROM bookings b WHERE b.event_id = e.id AND b.node_id = n.id)
    OR n.revoked = 0 AND n.role IN ('host', 'relayer')
       AND (e.everyone = 1 OR e.tags IS NOT NULL AND EXISTS (SELECT 1 FROM {{each "e.tags"}} a, {{each "n.tags"}} b WHERE a.value = b.value))
       AND (n.streams IS NULL OR EXISTS (SELECT 1 FROM {{each "n.streams"}} a WHERE a.value = e.stream)));

{{replaceView "v_schedule"}} AS
SELECT id, title, description, stream, {{time "starts_at"}} AS starts_at, {{time "ends_at"}} AS ends_at, cancelled,
       (SELECT count(*) FROM v_bookings b WHERE b.event = schedule.id) AS booked_hosts,
       series, nullif(rule, '') AS rule, nullif(zone, '') AS zone, tags, everyone
FROM schedule;

CREATE VIEW v_sources AS
SELECT s.stream, n.name AS node, nullif(s.rate, 0) AS rate_bps, {{time "s.offered_at"}} AS offered_at
FROM sources s JOIN nodes n ON n.id = s.node_id;

CREATE VIEW v_readiness AS
SELECT r.event_id AS event, n.name AS host, r.verdict, r.reason FROM live_readiness r JOIN nodes n ON n.id = r.node_id;

CREATE VIEW v_rehearsals AS
SELECT id, event_id AS event, rate AS rate_bps, length / 1000000 AS seconds, state, nullif(reason, '') AS reason,
       {{time "started_at"}} AS started_at, {{time "ended_at"}} AS ended_at
FROM rehearsals;

CREATE VIEW v_rehearsal_hosts AS
SELECT a.rehearsal_id AS rehearsal, n.name AS host, a.received / 1000000 AS seconds_received, a.quality, a.trouble,
       a.packets, a.repaired, a.dish_lost + a.socket_lost + a.path_lost + a.congestion_lost AS unrepaired
FROM attendance a JOIN nodes n ON n.id = a.node_id WHERE a.rehearsal_id <> 0;

CREATE VIEW v_attendance AS
SELECT a.event_id AS event, n.name AS host, a.booked,
       {{minutes "a.received"}} AS minutes_received, {{minutes "a.watched"}} AS minutes_watched,
       {{minutes "a.thinned"}} AS minutes_thinned, {{minutes "a.offline"}} AS minutes_offline,
       a.viewers, a.quality, a.trouble,
       a.packets, a.repaired, a.dish_lost + a.socket_lost + a.path_lost + a.congestion_lost AS unrepaired
FROM attendance a JOIN nodes n ON n.id = a.node_id WHERE a.rehearsal_id = 0;

CREATE VIEW v_alerts AS
SELECT a.id, a.kind, nullif(a.event_id, 0) AS event, a.stream, n.name AS node, a.text,
       {{time "a.raised_at"}} AS raised_at, {{time "a.cleared_at"}} AS cleared_at
FROM alerts a LEFT JOIN nodes n ON n.id = a.node_id;

CREATE VIEW v_deliveries AS
SELECT message_id, {{time "created_at"}} AS created_at, state, attempts, {{time "tried_at"}} AS tried_at, nullif(error, '') AS error, body
FROM deliveries;
