-- Peers tell of these again whenever they connect. They are stored for the
-- views, and so that a recording keeps its ID under the next leader.
CREATE TABLE recordings (
    id        TEXT NOT NULL PRIMARY KEY,
    stream    TEXT NOT NULL,
    tracks    BIGINT NOT NULL,
    event_id  BIGINT NOT NULL,
    title     TEXT NOT NULL,
    starts_at BIGINT NOT NULL,
    ends_at   BIGINT NOT NULL,
    ended     BIGINT NOT NULL
);

CREATE TABLE holdings (
    recording_id TEXT NOT NULL,
    node_id      BIGINT NOT NULL,
    whole        BIGINT NOT NULL,
    seconds      BIGINT NOT NULL,
    source       BIGINT NOT NULL,
    packets      BIGINT NOT NULL,
    shape        BIGINT NOT NULL,
    holes        BIGINT NOT NULL,
    PRIMARY KEY (recording_id, node_id)
);

-- A row has a stream and the event 0, or an event and the empty stream.
CREATE TABLE prohibitions (
    stream   TEXT NOT NULL,
    event_id BIGINT NOT NULL,
    PRIMARY KEY (stream, event_id)
);

CREATE VIEW v_recordings AS
SELECT id, stream, nullif(event_id, 0) AS event, nullif(title, '') AS title,
       {{time "starts_at"}} AS starts_at, (ends_at - starts_at + 500) / 1000 AS seconds, ended,
       (SELECT count(*) FROM holdings h WHERE h.recording_id = r.id AND h.whole = 1) AS whole_copies,
       (SELECT count(*) FROM holdings h WHERE h.recording_id = r.id AND h.whole = 0) AS partial_copies
FROM recordings r;

CREATE VIEW v_holdings AS
SELECT h.recording_id AS recording, n.name AS node, h.whole, h.seconds, h.source
FROM holdings h JOIN nodes n ON n.id = h.node_id;

CREATE VIEW v_prohibitions AS
SELECT coalesce(e.stream, p.stream) AS stream, nullif(p.event_id, 0) AS event
FROM prohibitions p LEFT JOIN schedule e ON e.id = p.event_id;
