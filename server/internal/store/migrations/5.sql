-- Shares and thinning.

ALTER TABLE live_sessions ADD COLUMN share BIGINT NOT NULL DEFAULT 0;
ALTER TABLE live_sessions ADD COLUMN thinning TEXT;
ALTER TABLE live_streams ADD COLUMN split BIGINT NOT NULL DEFAULT 0;
ALTER TABLE live_streams ADD COLUMN thinned BIGINT NOT NULL DEFAULT 0;
ALTER TABLE live_streams ADD COLUMN room BIGINT NOT NULL DEFAULT 0;

{{replaceView "v_streams"}} AS
SELECT stream, title, tracks, rate AS rate_bps, on_air, {{time "since"}} AS since, ended,
       sources, hosts, waiting, viewers, depth, split, thinned, room
FROM live_streams;

{{replaceView "v_sessions"}} AS
SELECT s.stream, h.name AS host, r.name AS relayer, s.role, s.state, s.id, s.path, s.channels, s.fill, s.last_resort,
       s.depth, {{time "s.opened_at"}} AS opened_at, nullif(s.available, 0) AS available_bps, s.health,
       CASE WHEN s.health IS NOT NULL THEN s.rate END AS rate_bps,
       CASE WHEN s.health IS NOT NULL THEN {{ms "s.rtt"}} END AS rtt_ms,
       CASE WHEN s.health IS NOT NULL THEN {{ms "s.jitter"}} END AS jitter_ms,
       CASE WHEN s.health IS NOT NULL THEN s.loss END AS loss,
       s.thinning, nullif(s.share, 0) AS share
FROM live_sessions s JOIN nodes h ON h.id = s.host_id JOIN nodes r ON r.id = s.relayer_id;
