package store

import (
	"context"
	"database/sql"
	"strconv"
	"time"

	"charms/internal/when"
)

const (
	// tidyEvery is how often history is merged and pruned. The first time is
	// put off by tidyDelay, out of the way of peers that reconnect.
	tidyEvery = time.Hour
	tidyDelay = 2 * time.Minute
	// detailKept is how long quality stays in short intervals: all of yesterday.
	detailKept = 48 * time.Hour
	// clockLeap is a gap between two passes that may be a wrong clock, not a
	// weekend off. Pruning then waits for clockGrace, so that it can be put right.
	clockLeap  = 4 * 24 * time.Hour
	clockGrace = 24 * time.Hour
	// tidyRows is how many rows one transaction takes, so that joins get their turn.
	tidyRows = 5000
)

func (s *Store) keepTidy(ctx context.Context) {
	trouble := trouble{log: s.log, what: "pruning history"}
	for pause := tidyDelay; when.Sleep(ctx, pause) == nil; pause = tidyEvery {
		cautious, _ := s.lookAtClock()
		if err := s.tidy(ctx, cautious); ctx.Err() == nil {
			trouble.note(s.explain(err))
		}
	}
}

// tidy drops history past the retention limit, and merges old quality by the hour.
func (s *Store) tidy(ctx context.Context, now time.Time) error {
	if sure, err := s.trustClock(ctx, now); err != nil || !sure {
		return err
	}
	for _, old := range []struct{ table, time string }{{"events", "at"}, {"quality", "at"}, {"session_history", "ended_at"}, {"alerts", "cleared_at"}, {"deliveries", "created_at"}} {
		err := s.repeat(ctx, func(ctx context.Context, tx *sql.Tx) (bool, error) {
			result, err := tx.ExecContext(ctx, "DELETE FROM "+old.table+" WHERE id IN (SELECT id FROM "+old.table+" WHERE "+old.time+" < $1 LIMIT $2)",
				at(now.Add(-s.retention)), tidyRows)
			if err != nil {
				return false, err
			}
			deleted, err := result.RowsAffected()
			return deleted == tidyRows, err
		})
		if err != nil {
			return err
		}
	}
	return s.mergeQuality(ctx, now.Add(-detailKept).Truncate(time.Hour))
}

// repeat runs a step in one short transaction after another, while it has more to do.
func (s *Store) repeat(ctx context.Context, step func(context.Context, *sql.Tx) (more bool, err error)) error {
	for more := true; more; {
		bounded, cancel := s.bounded(ctx)
		err := s.transact(bounded, unsynced, func(ctx context.Context, tx *sql.Tx) (err error) {
			more, err = step(ctx, tx)
			return err
		})
		cancel()
		if err == nil && more {
			err = when.Sleep(ctx, 100*time.Millisecond) // another process's write retries sooner than this
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// mergeQuality replaces the short intervals before a full hour with hourly rows.
func (s *Store) mergeQuality(ctx context.Context, before time.Time) error {
	return s.repeat(ctx, func(ctx context.Context, tx *sql.Tx) (bool, error) {
		var oldest time.Time
		err := tx.QueryRowContext(ctx, "SELECT min(at) FROM quality WHERE seconds < 3600").Scan(stamp{&oldest})
		if err != nil || oldest.IsZero() || !oldest.Before(before) {
			return false, err
		}
		const inHour = " FROM quality WHERE seconds < 3600 AND at >= $1 AND at < $2"
		from, to := at(oldest.Truncate(time.Hour)), at(oldest.Truncate(time.Hour).Add(time.Hour))
		var lastNode int64
		err = tx.QueryRowContext(ctx, "SELECT max(node_id) FROM (SELECT node_id"+inHour+" ORDER BY node_id + 0 LIMIT $3) t", from, to, tidyRows).Scan(&lastNode)
		if err != nil {
			return false, err
		}
		const chunk = inHour + " AND node_id + 0 <= $3" // + 0 keeps the planner on the index by time
		_, err = tx.ExecContext(ctx, insertQuality+" SELECT CAST($1 AS BIGINT), 3600, node_id, stream, relayer_id, "+mergedColumns+chunk+
			" GROUP BY node_id, stream, relayer_id", from, to, lastNode)
		if err == nil {
			_, err = tx.ExecContext(ctx, "DELETE"+chunk, from, to, lastNode)
		}
		return true, err
	})
}

// trustClock reports whether the time may be used to decide what is old.
func (s *Store) trustClock(ctx context.Context, now time.Time) (sure bool, err error) {
	ctx, cancel := s.bounded(ctx)
	defer cancel()
	err = s.transact(ctx, unsynced, func(ctx context.Context, tx *sql.Tx) error {
		last, err := timeSetting(ctx, tx, settingTidied)
		if err != nil {
			return err
		}
		hold, err := timeSetting(ctx, tx, settingHold)
		if err != nil {
			return err
		}
		if !last.IsZero() && now.Sub(last) > clockLeap {
			hold = now.Add(clockGrace)
			s.log.Warn("the clock is far ahead of when the server last ran; history is kept whole for a day, in case the clock is wrong",
				"then", last, "now", now)
			if err := putSetting(ctx, tx, settingHold, strconv.FormatInt(hold.UnixMilli(), 10)); err != nil {
				return err
			}
		}
		// A hold that lies further ahead was set by a clock that has since been put back.
		sure = !now.Before(hold) || hold.Sub(now) > clockGrace
		return putSetting(ctx, tx, settingTidied, strconv.FormatInt(now.UnixMilli(), 10))
	})
	return sure, err
}

func timeSetting(ctx context.Context, q querier, name string) (time.Time, error) {
	text, err := setting(ctx, q, name)
	if err != nil || text == "" {
		return time.Time{}, err
	}
	ms, err := strconv.ParseInt(text, 10, 64)
	return time.UnixMilli(ms), err
}
