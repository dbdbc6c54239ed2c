package peer

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"time"

	"charms/peer/internal/netcheck"
)

// netcheckQueue is the longest that Netcheck waits for its turn to measure the uplink.
const netcheckQueue = time.Minute

// NetReport describes a network.
type NetReport struct{ found netcheck.Report }

// String is for people, and its words may change.
func (r NetReport) String() string { return r.found.String() }

// MarshalJSON returns what `charms-peer netcheck --json` prints.
func (r NetReport) MarshalJSON() ([]byte, error) { return json.Marshal(r.found) }

// Netcheck joins the overlay, finds out what this network allows, and leaves.
// It ignores the sources, outputs and players of config.
func Netcheck(ctx context.Context, config Config) (NetReport, error) {
	config.NoRelay = true
	n, err := newNode(config)
	if err != nil {
		return NetReport{}, err
	}
	defer n.close()
	n.oneShot = true
	var found netcheck.Measurements
	work, done := context.WithCancel(ctx)
	defer done()
	err = n.run(work, func(ctx context.Context) error {
		defer done()
		found = n.survey(ctx)
		return nil
	})
	if err = errors.Join(err, ctx.Err()); err != nil {
		return NetReport{}, err
	}
	return NetReport{netcheck.New(found)}, nil
}

func (n *node) survey(ctx context.Context) netcheck.Measurements {
	select {
	case <-n.mesh.Classified():
	case <-ctx.Done():
		return netcheck.Measurements{}
	}
	findings := n.mesh.Findings()
	found := netcheck.Measurements{Reach: findings.Reach, RTT: findings.RTT, Hops: findings.Hops, Streams: library{n}.List(ctx)}

	n.mu.Lock()
	conn := n.conn
	n.mu.Unlock()
	if conn != nil {
		proxy, _ := http.ProxyFromEnvironment(&http.Request{URL: &url.URL{Scheme: "https", Host: conn.Server()}})
		if found.Proxy = proxy != nil; found.RTT == 0 {
			found.RTT, _ = conn.Ping(ctx) // 0 stands for unknown
		}
	}

	ctx, cancel := context.WithTimeout(ctx, netcheckQueue)
	defer cancel()
	uplink, err := n.measure(ctx)
	if found.Uplink = uplink; err != nil && !errors.Is(err, errNoUDP) {
		n.log.Warn("the uplink could not be measured", "error", err)
	}
	return found
}
