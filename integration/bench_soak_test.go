package integration

import (
	"context"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strconv"
	"syscall"
	"testing"
	"time"

	"charms/integration/internal/meter"
	"charms/integration/internal/netns"
	"charms/internal/simnet"
)

var soakLength = flag.Duration("soak", 30*time.Minute, "how long BenchmarkSoak runs")

// soakGauges must end as they began, within a share and a margin.
var soakGauges = []struct {
	metric, unit  string
	scale         float64
	share, margin float64
}{
	{"process_resident_memory_bytes", "MB", 1e-6, 0.2, 2},
	{"go_goroutines", "goroutines", 1, 0.1, 4},
	{"process_open_fds", "fds", 1, 0.1, 4},
}

// BenchmarkSoak keeps the server, a relayer and a host running while other
// peers come and go around them, and compares the second fifth of the time with the last.
func BenchmarkSoak(b *testing.B) {
	const visitors, churnEvery = 6, 3 * time.Second
	n, source := netns.New(b), meter.Source{Rate: 1e6, Audio: true}
	overlay := n.Overlay(netns.SiteConfig{}, source.SDP(netns.Group))
	n.Broadcast(source)
	site := func(name string, dish bool) *netns.Site {
		return n.Site(name, netns.SiteConfig{NAT: simnet.PortRestricted, Dish: dish})
	}
	dish, flaky, room := site("dish", true), site("flaky", true), site("room", false)
	overlay.Relayer(dish.Machine, "--max-hosts", "3")
	overlay.Relayer(flaky.Machine, "--max-hosts", "3")
	sink := overlay.Viewer(room.Machine)
	start := map[string]func(){flaky.Name: func() { overlay.Relayer(flaky.Machine, "--max-hosts", "3") }}
	names := []string{flaky.Name}
	for i := range visitors {
		s := site(fmt.Sprint("visitor", i), false)
		names, start[s.Name] = append(names, s.Name), func() { overlay.Host(s.Machine, s.Name, netns.Out, "--max-hosts", "2", "--uplink", "20M") }
		start[s.Name]()
	}

	watched := map[string]func() string{
		"server": scraper(b, overlay.Site.Machine, 7480), "relayer": scraper(b, dish.Machine, 8580), "host": scraper(b, room.Machine, 8580),
	}
	scrapes, random, restarts := map[string][]string{}, rand.New(rand.NewPCG(1, 1)), 0
	for began := time.Now(); time.Since(began) < *soakLength; restarts++ {
		time.Sleep(churnEvery)
		for program, scrape := range watched {
			scrapes[program] = append(scrapes[program], scrape())
		}
		name := names[random.IntN(len(names))]
		overlay.Peers[name].Stop([]os.Signal{os.Kill, syscall.SIGTERM}[random.IntN(2)])
		start[name]()
	}

	b.ReportMetric(0, "ns/op")
	r := sink.Result()
	if b.Logf("%d peers were restarted; the steady host had %v", restarts, r); r.Duplicated+r.Reordered+r.Corrupt > 0 {
		b.Error("its packets must come once and in order")
	}
	for program, all := range scrapes {
		fifth := len(all) / 5
		for _, g := range soakGauges {
			early, late := g.scale*medianOf(b, g.metric, all[fifth:2*fifth]), g.scale*medianOf(b, g.metric, all[len(all)-fifth:])
			b.ReportMetric(early, program+"-"+g.unit+"-early")
			b.ReportMetric(late, program+"-"+g.unit+"-late")
			if late > early*(1+g.share)+g.margin {
				b.Errorf("the %s grew from %.0f to %.0f %s", program, early, late, g.unit)
			}
		}
	}
}

// scraper returns a function that reads the metrics of a program on a machine's loopback.
func scraper(b *testing.B, m *netns.Machine, port int) func() string {
	client := &http.Client{Timeout: time.Minute, Transport: &http.Transport{
		DialContext:       func(ctx context.Context, _, address string) (net.Conn, error) { return m.DialTCP(ctx, address) },
		DisableKeepAlives: true,
	}}
	return func() string {
		response, err := client.Get(fmt.Sprintf("http://127.0.0.1:%d/metrics", port))
		if err != nil {
			b.Fatal(err)
		}
		defer response.Body.Close()
		text, err := io.ReadAll(response.Body)
		if err != nil {
			b.Fatal(err)
		}
		return string(text)
	}
}

func medianOf(b *testing.B, metric string, scrapes []string) float64 {
	line := regexp.MustCompile(`(?m)^` + metric + ` (\S+)$`)
	var values []float64
	for _, scrape := range scrapes {
		if match := line.FindStringSubmatch(scrape); match != nil {
			value, _ := strconv.ParseFloat(match[1], 64)
			values = append(values, value)
		}
	}
	if len(values) == 0 {
		b.Fatalf("no %s among the metrics", metric)
	}
	slices.Sort(values)
	return values[len(values)/2]
}
