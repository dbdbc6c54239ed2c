package viewers

import (
	"context"
	"maps"
	"time"

	"charms/internal/when"
	"charms/server/internal/store"
)

// keepCounts keeps the view of browsers true until ctx ends, and then empties it.
func (s *Service) keepCounts(ctx context.Context) {
	const partingTimeout = 2 * time.Second
	var written map[store.Audience]int
	for inStep := false; ctx.Err() == nil; _ = when.Sleep(ctx, reviewEvery) {
		if counts := s.counts(); !inStep || !maps.Equal(counts, written) {
			// The mirror tells the admin of trouble with the database.
			written, inStep = counts, s.config.Store.SetBrowsers(ctx, counts) == nil
		}
	}
	if len(written) > 0 {
		parting, cancel := context.WithTimeout(context.WithoutCancel(ctx), partingTimeout)
		defer cancel()
		_ = s.config.Store.SetBrowsers(parting, nil) // the next leader empties it too
	}
}

func (s *Service) counts() map[store.Audience]int {
	s.mu.Lock()
	defer s.mu.Unlock()
	counts := map[store.Audience]int{}
	for _, v := range s.visits {
		if v.counted.Stream != "" {
			counts[v.counted]++
		}
	}
	return counts
}
