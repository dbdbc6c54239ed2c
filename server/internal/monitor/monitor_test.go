package monitor

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"charms/protocol"
	"charms/server/internal/admin"
	"charms/server/internal/live"
	"charms/server/internal/store"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// The nodes of a school day.
const (
	dish protocol.NodeID = iota + 1
	good
	narrow
	late
	crowded
	guest
)

var names = []string{"dish", "good", "narrow", "late", "crowded", "guest"}

// day is a Monitor beside an overlay that shows what the test says.
type day struct {
	*testing.T
	live.Overlay
	store   *store.Store
	service *admin.Service
	monitor *Monitor
	stop    func()

	mu      sync.Mutex
	offline map[protocol.NodeID]bool
	dish    live.Dish
	fed     []protocol.NodeID
	waiting []protocol.NodeID
}

func inDay(t *testing.T, test func(*day)) {
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		d := &day{T: t, offline: map[protocol.NodeID]bool{}, dish: live.Dish{Node: dish, Name: "dish", Rate: 2e6, Health: protocol.Healthy}}
		d.store = must(store.Open(t.Context(), store.Options{Dir: dir, Create: true}))
		defer d.store.Close()
		_, secret, err := d.store.CreateInvite(t.Context(), "test", store.Invite{Role: protocol.RoleRelayer})
		for _, name := range must(names, err) {
			_, _, err := d.store.Join(t.Context(), protocol.Hello{Secret: secret, Name: name}, netip.Addr{})
			must(0, err)
		}
		d.service = admin.New(d.store, d)
		d.lead()
		defer func() { d.stop() }()
		test(d)
	})
}

// lead starts what a server does while it leads.
func (d *day) lead() {
	ctx, cancel := context.WithCancel(d.Context())
	d.monitor = New(d.store, d.store.NewMirror(), slog.New(slog.DiscardHandler))
	var jobs sync.WaitGroup
	jobs.Go(func() { d.service.Run(ctx) })
	jobs.Go(func() { d.monitor.Run(ctx, d, d.service) })
	d.stop = func() { cancel(); jobs.Wait() }
}

func (d *day) ScheduleChanged([]live.Booking)      {}
func (d *day) Tell(protocol.NodeID, protocol.Body) {}

func (d *day) Snapshot() *live.Picture {
	d.mu.Lock()
	defer d.mu.Unlock()
	p := &live.Picture{Streams: []live.Stream{{Name: "art", OnAir: true, Rate: d.dish.Rate, Hosts: len(d.fed), Dishes: []live.Dish{d.dish}}}}
	for id := dish; id <= guest; id++ {
		p.Nodes = append(p.Nodes, live.Node{ID: id, Role: protocol.RoleHost, Online: !d.offline[id]})
	}
	for _, id := range d.fed {
		p.Sessions = append(p.Sessions, live.Session{Stream: "art", Host: id, Relayer: dish, Role: protocol.Main, State: protocol.Active})
	}
	for _, id := range d.waiting {
		p.Waiting = append(p.Waiting, live.Waiting{Stream: "art", Host: id, Cause: live.WaitNoRoom})
	}
	return p
}

// after changes the overlay, and lets it run so for a while, with a report from each fed host every 2 s.
func (d *day) after(length time.Duration, change func()) {
	d.mu.Lock()
	change()
	d.mu.Unlock()
	for range length / (2 * time.Second) {
		for _, id := range d.fed {
			report := protocol.StreamReport{Stream: "art", Health: protocol.Healthy, Packets: 400}
			switch id {
			case good:
				report.Viewers = 3
			case narrow:
				report.Health, report.Thinning = protocol.Narrow, protocol.ThinSlides
			case guest:
				report.Packets, report.Socket.Unrepaired = 396, 4
			}
			d.monitor.Sample(live.Sample{At: time.Now(), Node: id, StreamReport: report})
		}
		time.Sleep(2 * time.Second)
	}
}

func (d *day) schedule(in, length time.Duration) store.ScheduleID {
	start := time.Now().Add(in)
	return must(d.service.ScheduleEvent(d.Context(), "test", admin.EventRequest{
		Title: "Colour", Stream: "art", Start: start, End: start.Add(length), Hosts: []protocol.NodeID{good, narrow, late, crowded},
	})).ID
}

func (d *day) expect(what string, got []string, want ...string) {
	d.Helper()
	if !slices.Equal(got, want) {
		d.Errorf("%s:\n got %q\nwant %q", what, got, want)
	}
}

func TestAttendanceOutlastsARestartAndFollowsAnExtension(t *testing.T) {
	inDay(t, func(d *day) {
		id := d.schedule(time.Minute, 6*time.Minute)
		d.after(4*time.Minute, func() {
			d.fed, d.waiting, d.offline[late] = []protocol.NodeID{good, narrow, guest}, []protocol.NodeID{crowded}, true
		})
		d.stop()
		time.Sleep(2 * time.Minute)
		d.lead()
		must(d.service.ExtendEvent(d.Context(), "test", id, 2*time.Minute))
		d.after(4*time.Minute, func() { d.fed, d.offline[late] = []protocol.NodeID{good, narrow, late}, false })

		report := must(d.service.Report(d.Context(), id))
		var got []string
		for _, a := range report.Hosts {
			got = append(got, fmt.Sprintf("%s %t %.0f %.0f %s: %s", a.Name, a.Booked, a.Minutes, a.Watched, a.Quality, a.Trouble))
		}
		d.expect("the report", got,
			"crowded true 0 0 none: no relayer had room for 6 min",
			"late true 3 0 partial: offline for 3 min",
			"guest false 3 0 poor: 1.0% of the packets were lost, mostly because its computer was too busy",
			"narrow true 6 0 thinned: its own link was too narrow (still pictures) for 6 min",
			"good true 6 6 good: ")
		if len(report.Warnings) != 1 || report.Warnings[0][:9] != "2 minutes" {
			d.Errorf("the warnings are %q", report.Warnings)
		}
		if at := must(d.store.Prospects(d.Context()))[narrow].NarrowAt; at != 2e6 {
			d.Errorf("the narrow link is remembered at %v", at)
		}
	})
}

func TestAlertsAreRaisedOnceAndCleared(t *testing.T) {
	inDay(t, func(d *day) {
		standing := func() (texts []string) {
			for _, a := range slices.Backward(must(d.store.Alerts(d.Context(), 0))) {
				texts = append(texts, a.Text)
			}
			return texts
		}
		d.schedule(12*time.Minute, 5*time.Minute)
		d.after(2*time.Minute, func() { d.dish.Rate, d.offline[late] = 0, true })
		d.expect("long before the event", standing())
		d.after(30*time.Second, func() {})
		noSignal, absent := `No dish hears "art", the stream of "Colour" (00:12 UTC). At dish: nothing arrives.`, `late is booked for "Colour" (00:12 UTC), and is not connected.`
		d.expect("near the event", standing(), noSignal, absent)

		d.stop()
		d.lead()
		d.after(10*time.Second, func() { d.offline[good] = true })
		d.after(time.Minute, func() { d.offline[good] = false })
		d.expect("after a restart and a short break", standing(), noSignal, absent)

		d.after(time.Minute, func() {
			d.dish.Rate, d.dish.Fault, d.waiting = 2e6, "The sound is missing.", []protocol.NodeID{crowded}
		})
		d.expect("on air", standing(), absent, `The source of "art" at dish is broken: The sound is missing.`, `No relayer has room for 1 of the hosts that ask for "art".`)
		d.after(20*time.Second, func() { d.dish.Fault, d.waiting, d.offline[late] = "", nil, false })
		d.expect("mended", standing())
		if all := must(d.service.Alerts(d.Context())); len(all) != 4 {
			d.Errorf("the alerts were %+v", all)
		}
	})
}
