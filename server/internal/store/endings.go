package store

import (
	"context"
	"encoding/json"
	"time"

	"charms/server/internal/live"
)

// Endings returns the streams that the last leader held off the air, unless
// that was so long ago that their sources may have begun anew.
func (s *Store) Endings(ctx context.Context) ([]live.Ending, error) {
	text, err := setting(ctx, s.reader, settingEndings)
	if err != nil || text == "" {
		return nil, s.explain(err)
	}
	var alive time.Time
	if err := s.reader.QueryRowContext(ctx, "SELECT alive_at FROM leader").Scan(stamp{&alive}); err != nil {
		return nil, s.explain(err)
	}
	if s.wall().Sub(alive).Abs() > live.EndingLasts {
		return nil, nil
	}
	var endings []live.Ending
	if json.Unmarshal([]byte(text), &endings) != nil {
		return nil, s.damaged("the list of ended streams cannot be read")
	}
	return endings, nil
}
