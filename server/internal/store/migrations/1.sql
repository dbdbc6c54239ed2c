-- Times are Unix milliseconds, durations are microseconds, rates are bits per
-- second, booleans are 0 or 1, and lists are JSON arrays or NULL.

-- Durable data.

CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL);

CREATE TABLE servers (
    name      TEXT PRIMARY KEY,
    addresses TEXT,
    seen_at   BIGINT NOT NULL
);

CREATE TABLE invites (
    id          {{key}},
    secret_hash TEXT NOT NULL UNIQUE,
    role        TEXT NOT NULL,
    streams     TEXT,
    note        TEXT NOT NULL,
    created_at  BIGINT NOT NULL,
    expires_at  BIGINT,
    max_uses    BIGINT NOT NULL,
    uses        BIGINT NOT NULL,
    revoked     BIGINT NOT NULL
);

CREATE TABLE nodes (
    id          {{key}},
    cookie_hash TEXT NOT NULL UNIQUE,
    name        TEXT NOT NULL,
    name_key    TEXT NOT NULL UNIQUE,
    wish        TEXT NOT NULL,
    named       BIGINT NOT NULL DEFAULT 0,
    role        TEXT NOT NULL,
    streams     TEXT,
    invite_id   BIGINT NOT NULL,
    joined_at   BIGINT NOT NULL,
    footprints  TEXT,
    drained     BIGINT NOT NULL DEFAULT 0,
    revoked     BIGINT NOT NULL DEFAULT 0
);

CREATE TABLE schedule (
    id          {{key}},
    title       TEXT NOT NULL,
    description TEXT NOT NULL,
    stream      TEXT NOT NULL,
    starts_at   BIGINT NOT NULL,
    ends_at     BIGINT NOT NULL,
    cancelled   BIGINT NOT NULL
);
CREATE INDEX schedule_by_end ON schedule (ends_at);

CREATE TABLE bookings (
    event_id BIGINT NOT NULL,
    node_id  BIGINT NOT NULL,
    PRIMARY KEY (event_id, node_id)
);

CREATE TABLE changes (
    id       {{key}},
    node_id  BIGINT NOT NULL,
    ended    TEXT NOT NULL,
    resumed  TEXT NOT NULL,
    schedule BIGINT NOT NULL
);

-- What was last known of each node.

CREATE TABLE measurements (
    node_id     {{key}},
    uplink      BIGINT NOT NULL,
    measured_at BIGINT NOT NULL
);

CREATE TABLE sightings (
    node_id   {{key}},
    since     BIGINT,
    address   TEXT,
    software  TEXT,
    udp       BIGINT NOT NULL,
    nat       BIGINT NOT NULL,
    mapping   TEXT,
    filtering TEXT
);

-- The live picture. Only the mirror whose term is in "leader" may write it.

CREATE TABLE leader (
    term       BIGINT NOT NULL,
    started_at BIGINT,
    alive_at   BIGINT,
    running    BIGINT NOT NULL
);
INSERT INTO leader (term, running) VALUES (0, 0);

CREATE TABLE live_nodes (
    node_id   {{key}},
    role      TEXT NOT NULL,
    online    BIGINT NOT NULL,
    rtt       BIGINT NOT NULL,
    relay     BIGINT NOT NULL,
    uplink    BIGINT NOT NULL,
    max_hosts BIGINT NOT NULL,
    hosts     BIGINT NOT NULL,
    backups   BIGINT NOT NULL,
    used      BIGINT NOT NULL,
    capacity  BIGINT NOT NULL,
    health    TEXT,
    viewers   BIGINT NOT NULL
);

CREATE TABLE live_streams (
    stream  TEXT PRIMARY KEY,
    title   TEXT NOT NULL,
    tracks  BIGINT NOT NULL,
    rate    BIGINT NOT NULL,
    on_air  BIGINT NOT NULL,
    since   BIGINT,
    ended   BIGINT NOT NULL,
    sources BIGINT NOT NULL,
    hosts   BIGINT NOT NULL,
    waiting BIGINT NOT NULL,
    viewers BIGINT NOT NULL,
    depth   BIGINT NOT NULL
);

CREATE TABLE live_offers (
    stream  TEXT NOT NULL,
    node_id BIGINT NOT NULL,
    source  BIGINT NOT NULL,
    depth   BIGINT NOT NULL,
    rate    BIGINT NOT NULL,
    hosts   BIGINT NOT NULL,
    room    BIGINT NOT NULL,
    health  TEXT,
    PRIMARY KEY (node_id, stream)
);

CREATE TABLE live_sessions (
    id          {{key}},
    stream      TEXT NOT NULL,
    host_id     BIGINT NOT NULL,
    relayer_id  BIGINT NOT NULL,
    role        TEXT NOT NULL,
    state       TEXT NOT NULL,
    path        TEXT,
    channels    BIGINT NOT NULL,
    fill        BIGINT NOT NULL,
    last_resort BIGINT NOT NULL,
    depth       BIGINT NOT NULL,
    opened_at   BIGINT,
    available   BIGINT NOT NULL,
    health      TEXT,
    rate        BIGINT NOT NULL,
    rtt         BIGINT NOT NULL,
    jitter      BIGINT NOT NULL,
    loss        DOUBLE PRECISION NOT NULL
);

CREATE TABLE live_waiting (
    stream  TEXT NOT NULL,
    node_id BIGINT NOT NULL,
    since   BIGINT,
    reason  TEXT NOT NULL,
    PRIMARY KEY (node_id, stream)
);

-- History.

CREATE TABLE events (
    id           {{serial}},
    at           BIGINT NOT NULL,
    kind         TEXT NOT NULL,
    actor        TEXT,
    node_id      BIGINT,
    stream       TEXT,
    from_relayer TEXT,
    to_relayer   TEXT,
    cause        TEXT,
    pause        BIGINT,
    detail       TEXT
);
CREATE INDEX events_by_time ON events (at);
CREATE INDEX events_by_node ON events (node_id, id);

CREATE TABLE session_history (
    id          {{key}},
    stream      TEXT NOT NULL,
    host_id     BIGINT NOT NULL,
    relayer_id  BIGINT NOT NULL,
    role        TEXT NOT NULL,
    path        TEXT,
    fill        BIGINT NOT NULL,
    last_resort BIGINT NOT NULL,
    created_at  BIGINT,
    opened_at   BIGINT,
    ended_at    BIGINT,
    reason      TEXT
);
CREATE INDEX session_history_by_end ON session_history (ended_at);

-- Sums, not means, so that rows can be merged.
CREATE TABLE quality (
    id                    {{serial}},
    at                    BIGINT NOT NULL,
    seconds               BIGINT NOT NULL,
    node_id               BIGINT NOT NULL,
    stream                TEXT NOT NULL,
    relayer_id            BIGINT NOT NULL,
    health                BIGINT NOT NULL,
    viewers               BIGINT NOT NULL,
    reports               BIGINT NOT NULL,
    rate_sum              BIGINT NOT NULL,
    rtt_sum               BIGINT NOT NULL,
    jitter_sum            BIGINT NOT NULL,
    loss_ppm_sum          BIGINT NOT NULL,
    packets               BIGINT NOT NULL,
    received_bytes        BIGINT NOT NULL,
    relayed_bytes         BIGINT NOT NULL,
    dish_repaired         BIGINT NOT NULL,
    dish_unrepaired       BIGINT NOT NULL,
    socket_repaired       BIGINT NOT NULL,
    socket_unrepaired     BIGINT NOT NULL,
    path_repaired         BIGINT NOT NULL,
    path_unrepaired       BIGINT NOT NULL,
    congestion_repaired   BIGINT NOT NULL,
    congestion_unrepaired BIGINT NOT NULL
);
CREATE INDEX quality_by_time ON quality (at);
CREATE INDEX quality_by_node ON quality (node_id, at);
CREATE INDEX quality_unmerged ON quality (at) WHERE seconds < 3600;

-- Views. They must suit SQLite 3.40 and PostgreSQL 14.

CREATE VIEW v_server AS
SELECT running, {{time "started_at"}} AS started_at, {{time "alive_at"}} AS alive_at FROM leader;

CREATE VIEW v_nodes AS
SELECT n.id, n.name, n.role, l.role AS acting_as, coalesce(l.online, 0) AS online, {{time "s.since"}} AS since,
       s.address, s.software, s.udp, s.nat, s.mapping, s.filtering,
       coalesce(nullif(l.uplink, 0), m.uplink) AS uplink_bps, {{time "m.measured_at"}} AS measured_at,
       {{ms "nullif(l.rtt, 0)"}} AS rtt_ms, l.relay AS relays, nullif(l.max_hosts, 0) AS max_hosts, l.hosts, l.backups,
       l.used AS load_bps, l.capacity AS capacity_bps, l.health, l.viewers,
       n.drained, n.revoked, n.streams, n.footprints, n.invite_id AS invite, {{time "n.joined_at"}} AS joined_at
FROM nodes n
LEFT JOIN live_nodes l ON l.node_id = n.id
LEFT JOIN sightings s ON s.node_id = n.id
LEFT JOIN measurements m ON m.node_id = n.id;

CREATE VIEW v_streams AS
SELECT stream, title, tracks, rate AS rate_bps, on_air, {{time "since"}} AS since, ended,
       sources, hosts, waiting, viewers, depth
FROM live_streams;

CREATE VIEW v_offers AS
SELECT o.stream, n.name AS node, o.source, o.depth, o.rate AS rate_bps, o.hosts, o.room, o.health
FROM live_offers o JOIN nodes n ON n.id = o.node_id;

CREATE VIEW v_sessions AS
SELECT s.stream, h.name AS host, r.name AS relayer, s.role, s.state, s.id, s.path, s.channels, s.fill, s.last_resort,
       s.depth, {{time "s.opened_at"}} AS opened_at, nullif(s.available, 0) AS available_bps, s.health,
       CASE WHEN s.health IS NOT NULL THEN s.rate END AS rate_bps,
       CASE WHEN s.health IS NOT NULL THEN {{ms "s.rtt"}} END AS rtt_ms,
       CASE WHEN s.health IS NOT NULL THEN {{ms "s.jitter"}} END AS jitter_ms,
       CASE WHEN s.health IS NOT NULL THEN s.loss END AS loss
FROM live_sessions s JOIN nodes h ON h.id = s.host_id JOIN nodes r ON r.id = s.relayer_id;

CREATE VIEW v_waiting AS
SELECT w.stream, n.name AS host, {{time "w.since"}} AS since, w.reason
FROM live_waiting w JOIN nodes n ON n.id = w.node_id;

CREATE VIEW v_invites AS
SELECT id, role, streams, note, {{time "created_at"}} AS created_at, {{time "expires_at"}} AS expires_at,
       nullif(max_uses, 0) AS max_uses, uses, revoked
FROM invites;

CREATE VIEW v_schedule AS
SELECT id, title, description, stream, {{time "starts_at"}} AS starts_at, {{time "ends_at"}} AS ends_at, cancelled,
       (SELECT count(*) FROM bookings b WHERE b.event_id = schedule.id) AS booked_hosts
FROM schedule;

CREATE VIEW v_bookings AS
SELECT b.event_id AS event, n.name AS host FROM bookings b JOIN nodes n ON n.id = b.node_id;

CREATE VIEW v_events AS
SELECT e.id, {{time "e.at"}} AS at, e.kind, e.actor, n.name AS node, e.stream, e.from_relayer, e.to_relayer,
       e.cause, {{ms "e.pause"}} AS pause_ms, e.detail
FROM events e LEFT JOIN nodes n ON n.id = e.node_id;

CREATE VIEW v_session_history AS
SELECT s.id, s.stream, h.name AS host, r.name AS relayer, coalesce(l.role, s.role) AS role,
       coalesce(l.path, s.path) AS path, s.fill, s.last_resort,
       {{time "s.created_at"}} AS created_at, {{time "s.opened_at"}} AS opened_at, {{time "s.ended_at"}} AS ended_at,
       CAST(s.ended_at - s.opened_at AS DOUBLE PRECISION) / 1000 AS seconds, s.reason
FROM session_history s JOIN nodes h ON h.id = s.host_id JOIN nodes r ON r.id = s.relayer_id
LEFT JOIN live_sessions l ON l.id = s.id;

CREATE VIEW v_quality AS
SELECT {{time "q.at"}} AS at, q.seconds, n.name AS node, q.stream, r.name AS relayer,
       CASE q.health WHEN 1 THEN 'healthy' WHEN 2 THEN 'repairing' WHEN 3 THEN 'degraded'
                     WHEN 4 THEN 'narrow' WHEN 5 THEN 'silent' END AS health,
       q.rate_sum / q.reports AS rate_bps, {{ms "q.rtt_sum / q.reports"}} AS rtt_ms,
       {{ms "q.jitter_sum / q.reports"}} AS jitter_ms,
       CAST(q.loss_ppm_sum / q.reports AS DOUBLE PRECISION) / 1000000 AS loss,
       q.packets, q.received_bytes, q.relayed_bytes, q.viewers,
       q.dish_repaired + q.socket_repaired + q.path_repaired + q.congestion_repaired AS repaired,
       q.dish_unrepaired + q.socket_unrepaired + q.path_unrepaired + q.congestion_unrepaired AS unrepaired,
       q.dish_repaired, q.dish_unrepaired, q.socket_repaired, q.socket_unrepaired,
       q.path_repaired, q.path_unrepaired, q.congestion_repaired, q.congestion_unrepaired
FROM quality q JOIN nodes n ON n.id = q.node_id LEFT JOIN nodes r ON r.id = q.relayer_id;

CREATE VIEW v_traffic AS
SELECT {{time "t.hour_at"}} AS at, t.stream, n.name AS node, t.viewers, t.received_bytes, t.relayed_bytes
FROM (SELECT at / 3600000 * 3600000 AS hour_at, stream, node_id, max(viewers) AS viewers,
             CAST(sum(received_bytes) AS BIGINT) AS received_bytes, CAST(sum(relayed_bytes) AS BIGINT) AS relayed_bytes
      FROM quality GROUP BY 1, 2, 3) t
JOIN nodes n ON n.id = t.node_id;

CREATE VIEW v_audience AS
SELECT {{time "t.hour_at"}} AS at, t.stream, CAST(sum(t.fed) AS BIGINT) AS hosts, CAST(sum(t.viewers) AS BIGINT) AS viewers,
       CAST(sum(t.relayed_bytes) AS BIGINT) AS relayed_bytes
FROM (SELECT at / 3600000 * 3600000 AS hour_at, stream, node_id, max(viewers) AS viewers, sum(relayed_bytes) AS relayed_bytes,
             max(CASE WHEN relayer_id <> 0 AND received_bytes > 0
                       AND node_id NOT IN (SELECT id FROM nodes WHERE role = 'last-resort') THEN 1 ELSE 0 END) AS fed
      FROM quality GROUP BY 1, 2, 3) t
GROUP BY t.hour_at, t.stream;
