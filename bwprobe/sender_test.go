package bwprobe

import (
	"context"
	"errors"
	"flag"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

var seeds = flag.Int("seeds", 20, "runs of each simulated path")

func TestMeasurements(t *testing.T) {
	for _, c := range []struct {
		name   string
		path   path
		config Config
		took   time.Duration // at most, in the median
		queue  time.Duration // at most, if set
		misses float64       // the share of runs that may be wrong
	}{
		{name: "300k", path: path{capacity: 300e3, delay: 10 * ms}, took: 3 * time.Second},
		{name: "1M", path: path{capacity: 1e6, delay: 10 * ms}, took: 2 * time.Second},
		{name: "2M", path: path{capacity: 2e6, delay: 10 * ms}, took: 2 * time.Second, queue: 80 * ms},
		{name: "8M", path: path{capacity: 8e6, delay: 10 * ms}, took: time.Second, queue: 50 * ms},
		{name: "30M", path: path{capacity: 30e6, delay: 10 * ms}, took: time.Second, queue: 50 * ms},
		{name: "500M", path: path{capacity: 500e6, delay: ms}, config: Config{Max: 1e9}, took: time.Second},
		{name: "half taken", path: path{capacity: 10e6, cross: 5e6, delay: 10 * ms}, took: 2 * time.Second, queue: 50 * ms},
		{name: "mostly taken", path: path{capacity: 20e6, cross: 16e6, delay: 10 * ms}, took: 2 * time.Second},
		{name: "own stream", path: path{capacity: 10e6, cross: 4e6, delay: 10 * ms}, config: Config{InUse: 4e6, Last: 10e6}, took: time.Second, queue: 25 * ms},
		{name: "last too high", path: path{capacity: 3e6, delay: 10 * ms}, config: Config{Last: 80e6}, took: 2 * time.Second},
		{name: "last too low", path: path{capacity: 50e6, delay: 10 * ms}, config: Config{Last: 200e3}, took: 2 * time.Second},
		{name: "over the cap", path: path{capacity: 1e9, delay: 10 * ms}, took: 400 * ms},
		{name: "over a low cap", path: path{capacity: 1e9, delay: 10 * ms}, config: Config{Max: 4e6}, took: 400 * ms},
		{name: "over the cap again", path: path{capacity: 1e9, delay: 10 * ms}, config: Config{Last: 100e6}, took: 150 * ms},
		{name: "large burst", path: path{capacity: 8e6, bucket: 16000, delay: 10 * ms}, took: 2 * time.Second},
		{name: "satellite", path: path{capacity: 8e6, delay: 350 * ms}, took: 6 * time.Second},
		{name: "choked satellite", path: path{capacity: 1e6, delay: 2 * time.Second}, config: Config{RTT: 4 * time.Second}, took: 25 * time.Second},
		{name: "lossy satellite", path: path{capacity: 8e6, delay: 350 * ms, loss: 0.05}, took: 6 * time.Second, misses: 0.05},
		{name: "20% loss", path: path{capacity: 8e6, delay: 20 * ms, loss: 0.2}, took: 2 * time.Second, misses: 0.05},
		{name: "20% loss over the cap", path: path{capacity: 1e9, delay: 20 * ms, loss: 0.2}, took: time.Second, misses: 0.05},
		{name: "bursts of loss", path: path{capacity: 8e6, delay: 20 * ms, loss: 0.05, burst: 8}, took: 2 * time.Second, misses: 0.05},
		{name: "policer 1M", path: path{capacity: 1e6, police: true, delay: 10 * ms}, took: 3 * time.Second},
		{name: "policer 10M", path: path{capacity: 10e6, police: true, bucket: 10000, delay: 10 * ms}, took: 2 * time.Second},
		{name: "policer, last too high", path: path{capacity: 1e6, police: true, delay: 10 * ms}, config: Config{Last: 80e6}, took: 4 * time.Second},
		{name: "policer with loss", path: path{capacity: 20e6, police: true, delay: 10 * ms, loss: 0.03}, took: 2 * time.Second, misses: 0.05},
		{name: "jitter", path: path{capacity: 8e6, delay: 10 * ms, jitter: 10 * ms}, took: 3 * time.Second, misses: 0.05},
		{name: "jitter over the cap", path: path{capacity: 1e9, delay: 10 * ms, jitter: 40 * ms}, config: Config{Max: 20e6}, took: 3 * time.Second, misses: 0.05},
		{name: "stalls", path: path{capacity: 30e6, delay: 10 * ms, stall: 10 * ms, tick: ms}, took: 2 * time.Second, misses: 0.05},
		{name: "stalls, half taken", path: path{capacity: 10e6, cross: 5e6, delay: 10 * ms, stall: 10 * ms, tick: ms}, took: 2 * time.Second, misses: 0.05},
		{name: "coarse timer", path: path{capacity: 8e6, delay: 10 * ms, tick: 15600 * time.Microsecond}, took: 2 * time.Second},
	} {
		t.Run(c.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				limit := c.config.Max
				if limit == 0 {
					limit = defaultMax
				}
				want := min(c.path.capacity-c.path.cross, limit)
				var wrong, all []Rate
				var times []time.Duration
				for seed := range uint64(*seeds) {
					got, traffic, err := c.path.measure(t.Context(), seed, c.config)
					if err != nil || got.Total != got.Available+c.config.InUse || got.RTT < 2*c.path.delay || got.RTT > 2*c.path.delay+c.path.jitter+100*ms {
						t.Fatalf("seed %d: %+v, %v", seed, got, err)
					}
					if miss := max(got.Available-want, want-got.Available); miss > max(500e3, want/5) || got.Capped != (want == limit) {
						wrong = append(wrong, got.Available)
					}
					if c.queue > 0 && traffic.longestQueue > c.queue {
						t.Errorf("seed %d: queued for %v", seed, traffic.longestQueue)
					}
					all, times = append(all, got.Available), append(times, traffic.took)
					if c.path.loss == 0 && c.path.jitter+c.path.stall == 0 {
						break // nothing depends on the seed
					}
				}
				slices.Sort(times)
				t.Logf("%d to %d in %v, at worst %v; %d wrong", slices.Min(all), slices.Max(all), times[len(times)/2], slices.Max(times), len(wrong))
				if float64(len(wrong)) > c.misses*float64(*seeds) || times[len(times)/2] > c.took || slices.Max(times) > max(10*time.Second, c.took) {
					t.Errorf("want %d within %v; wrong: %v", want, c.took, wrong)
				}
			})
		})
	}
}

func TestProbesKeepUnderTheCap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, limit := range []Rate{50e3, 1e6, 20e6} {
			_, traffic, err := path{capacity: 1e9}.measure(t.Context(), 0, Config{Max: limit, Last: 1e9})
			if rate := Rate(float64(traffic.bytes*8) / traffic.took.Seconds()); err != nil || rate > limit*11/10 {
				t.Errorf("sent %d bit/s under a cap of %d: %v", rate, limit, err)
			}
		}
	})
}

func TestFailures(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		if _, traffic, err := (path{capacity: 1e9, loss: 1}).measure(t.Context(), 0, Config{}); !errors.Is(err, errNoAnswer) || traffic.bytes > 40000 {
			t.Errorf("into silence: %v after %d bytes", err, traffic.bytes)
		}
		broken := errors.New("network is down")
		if _, err := NewSender(Config{}, func([]byte) error { return broken }).Run(t.Context()); !errors.Is(err, broken) || !errors.Is(err, errNoAnswer) {
			t.Errorf("unable to send: %v", err)
		}
		ctx, cancel := context.WithTimeout(t.Context(), 30*ms)
		defer cancel()
		if _, traffic, err := (path{capacity: 1e6}).measure(ctx, 0, Config{}); !errors.Is(err, context.DeadlineExceeded) || traffic.took != 30*ms {
			t.Errorf("cancelled: %v after %v", err, traffic.took)
		}
	})
}

// The rates lie between the search's own steps.
func TestAnyLinkIsMeasured(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for capacity := Rate(200e3); capacity < 80e6; capacity = capacity * 5 / 4 {
			for _, p := range []path{{}, {cross: capacity / 2}, {police: true}, {delay: 350 * ms}, {tick: ms}} {
				p.capacity, p.delay = capacity, p.delay+5*ms
				got, traffic, err := p.measure(t.Context(), 0, Config{})
				want := p.capacity - p.cross
				if miss := max(got.Total-want, want-got.Total); err != nil || miss > max(250e3, want/5) || traffic.took > 5*time.Second+10*p.delay {
					t.Errorf("%+v: %d after %v, %v", p, got.Total, traffic.took, err)
				}
			}
		}
	})
}

func TestAShortTurnOnASlowPathStillEndsWithARateThatFits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const within = 11 * time.Second
		slow := path{capacity: 50e6, delay: 2 * time.Second}
		got, traffic, err := slow.measure(t.Context(), 1, Config{RTT: 4 * time.Second, Within: within})
		if err != nil || got.Available < firstRate || got.Available > slow.capacity || traffic.took > within {
			t.Errorf("got %+v, %v after %v", got, err, traffic.took)
		}
	})
}
