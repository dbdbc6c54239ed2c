package demo

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/netip"
	"time"

	"charms/internal/when"
	"charms/peer"
	"charms/protocol"
)

const (
	lookEvery = 250 * time.Millisecond
	// fetchWithin is several times what the start takes on a busy machine.
	fetchWithin = time.Minute
)

// recording is an entry of a host's /recordings.json.
type recording struct {
	ID                string
	Start             time.Time
	Seconds, Progress float64
	Fetching          bool
}

// comeLate starts one more host, and has it fetch what it missed, as a teacher's
// click would. It returns when the host has that or has tried for long, or ctx ends.
func (o *overlay) comeLate(ctx, life context.Context, s story) error {
	name := fmt.Sprintf("room-%d", hosts+1)
	config, err := o.peerConfig(life, protocol.RoleHost, name)
	if err != nil {
		return err
	}
	if err := freeTCP(&config.HTTP.Addr); err != nil {
		return err
	}
	config.Stream, config.HTTP.Off, config.NoRelay = stream, false, true
	o.run(life, name, func(ctx context.Context) error { return peer.Run(ctx, config) })
	page, joined := config.HTTP.Addr, time.Now()
	s.say("%s joins late", name)

	for when.Sleep(ctx, lookEvery) == nil {
		if time.Since(joined) > fetchWithin {
			s.say("%s still lacks part of the lecture after %v: on a busy machine, both dishes may have lost it. See http://%s/", name, fetchWithin, page)
			return nil
		}
		var list []recording
		if call(ctx, http.MethodGet, page, "/recordings.json", &list) != nil || len(list) == 0 {
			continue
		}
		r := list[len(list)-1] // the oldest, since an event made in the portal begins another
		switch missed := joined.Sub(r.Start); {
		case missed < killAfter: // it knows only its own part as yet
		case r.Progress == 1:
			s.say("%s has the start: it holds all %.0f s so far. Play it from the beginning at http://%s/replay/%s", name, r.Seconds, page, r.ID)
			return nil
		case !r.Fetching && call(ctx, http.MethodPost, page, "/recordings/"+r.ID+"/fetch", nil) == nil:
			s.say("%s has missed the first %.0f s, and fetches them from the other peers", name, missed.Seconds())
		}
	}
	return nil
}

// call makes a request of a host's page, and reads the answer into list unless that is nil.
func call(ctx context.Context, method string, page netip.AddrPort, path string, list *[]recording) error {
	request, err := http.NewRequestWithContext(ctx, method, "http://"+page.String()+path, nil)
	if err != nil {
		return err
	}
	answer, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	defer answer.Body.Close()
	switch {
	case answer.StatusCode >= http.StatusMultipleChoices:
		return fmt.Errorf("%s: %s", path, answer.Status)
	case list == nil:
		return nil
	}
	return json.NewDecoder(answer.Body).Decode(list)
}
