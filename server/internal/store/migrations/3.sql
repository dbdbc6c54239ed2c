-- Browsers. node_id is 0 for those that play from nobody, and invite_id for those without a link.

CREATE TABLE live_browsers (
    stream    TEXT NOT NULL,
    node_id   BIGINT NOT NULL,
    invite_id BIGINT NOT NULL,
    browsers  BIGINT NOT NULL,
    PRIMARY KEY (stream, node_id, invite_id)
);

CREATE VIEW v_browsers AS
SELECT b.stream, n.name AS relayer, nullif(b.invite_id, 0) AS invite, b.browsers
FROM live_browsers b LEFT JOIN nodes n ON n.id = b.node_id;
