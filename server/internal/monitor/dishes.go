package monitor

import (
	"context"
	"time"

	"charms/protocol"
	"charms/server/internal/store"
)

// renoteEvery is how exactly it is known when a dish last offered a stream.
const renoteEvery = 10 * time.Minute

// dishes remembers which dish offers which stream, and the highest rate of its latest broadcast.
type dishes struct {
	store   *store.Store
	overlay Overlay
	noted   map[offer]store.Source
}

type offer struct {
	stream protocol.StreamName
	node   protocol.NodeID
}

func (d *dishes) note(ctx context.Context) error {
	now, noted := time.Now(), map[offer]store.Source{}
	var news []store.Source
	for _, stream := range d.overlay.Snapshot().Streams {
		if stream.Name.IsRehearsal() {
			continue
		}
		for _, dish := range stream.Dishes {
			key := offer{stream.Name, dish.Node}
			source, known := d.noted[key]
			if !dish.Hears() {
				source.Rate, dish.Rate = 0, 0
			}
			if !known || dish.Rate > source.Rate+source.Rate/10 || now.Sub(source.Offered) >= renoteEvery {
				source = store.Source{Stream: stream.Name, Node: dish.Node, Rate: max(source.Rate, dish.Rate), Offered: now}
				news = append(news, source)
			}
			noted[key] = source
		}
	}
	if len(news) > 0 {
		if err := d.store.NoteSources(ctx, news); err != nil {
			return err
		}
	}
	d.noted = noted
	return nil
}
