package fetch

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"charms/internal/netio"
	"charms/internal/simnet"
	"charms/peer/internal/mesh"
	"charms/peer/internal/uplink"
	"charms/protocol"
)

// pair is a client and a holder on a simulated network.
type pair struct {
	*Client
	ctx    context.Context
	site   *simnet.Site
	line   atomic.Uint32
	uplink *uplink.Uplink // the holder's
	ended  chan error
	// edition is part of every item.
	edition atomic.Uint32
}

const itemSize = 400_000

func (p *pair) item(item Item) ([]byte, error) {
	data := make([]byte, itemSize)
	_, err := rand.NewChaCha8([32]byte{byte(item), byte(p.edition.Load())}).Read(data)
	return data, err
}

func withPair(t *testing.T, line simnet.Link, test func(*testing.T, *pair)) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		var workers sync.WaitGroup
		defer workers.Wait()
		defer cancel()
		internet := simnet.New(1)
		machines := []*simnet.Machine{internet.Machine(simnet.SiteConfig{Link: line}), internet.Machine(simnet.SiteConfig{})}
		p := &pair{ctx: ctx, site: machines[0].Site(), uplink: uplink.New(time.Now()), ended: make(chan error, 1)}
		keys := []protocol.Key{bytes.Repeat([]byte{1}, 16), bytes.Repeat([]byte{2}, 16)}
		var links []*Link
		for i, up := range []*uplink.Uplink{uplink.New(time.Now()), p.uplink} {
			link, err := NewLink(&protocol.Session{ID: 7, SendKey: keys[i], ReceiveKey: keys[1-i]}, up)
			socket, listenErr := machines[i].ListenUDP(netip.AddrPortFrom(netip.Addr{}, 5000), netio.Options{Buffer: 1 << 20})
			if err = errors.Join(err, listenErr); err != nil {
				t.Fatal(err)
			}
			defer socket.Close()
			link.Route(mesh.Routes{Channels: [protocol.Channels]mesh.Route{{Writer: socket, Addr: netip.AddrPortFrom(machines[1-i].Addr(), 5000)}}})
			workers.Go(func() {
				for batch, err := socket.ReadBatch(); err == nil; batch, err = socket.ReadBatch() {
					for i := range batch {
						link.Receive(&batch[i])
					}
				}
			})
			links = append(links, link)
		}
		p.Client = NewClient(links[0], func() Line { return Line(p.line.Load()) })
		workers.Go(func() { p.ended <- p.Run(ctx) })
		workers.Go(func() { _ = Serve(ctx, links[1], p.item) })
		test(t, p)
	})
}

func part(offset, size int) func(func(int, int) bool) {
	return func(yield func(int, int) bool) { yield(offset, size) }
}

// get reads items whole, and returns their rate in bits a second.
func (p *pair) get(t *testing.T, items int) float64 {
	began := time.Now()
	var readers sync.WaitGroup
	for reader := range Readers {
		readers.Go(func() {
			for item := Item(reader); item < Item(items); item += Readers {
				file, err := p.Open(p.ctx, item)
				var got []byte
				if err == nil {
					got, err = file.Read(p.ctx, part(0, itemSize))
				}
				if want, _ := p.item(item); err != nil || !bytes.Equal(got, want) {
					t.Errorf("item %d differs: %v", item, err)
				}
			}
		})
	}
	readers.Wait()
	return float64(8*items*itemSize) / time.Since(began).Seconds()
}

func TestALineIsUsedButNotOverrun(t *testing.T) {
	const ms = time.Millisecond
	for name, c := range map[string]struct {
		line  simnet.Link
		items int
		least float64
	}{
		"150 kbit/s":      {simnet.Link{Down: 150e3, Delay: 20 * ms}, 2, 100e3},
		"450 kbit/s":      {simnet.Link{Down: 450e3, Delay: 20 * ms}, 4, 320e3},
		"10 Mbit/s":       {simnet.Link{Down: 10e6, Delay: 20 * ms}, 20, 6e6},
		"loss and jitter": {simnet.Link{Down: 2e6, Delay: 20 * ms, Jitter: 10 * ms, Loss: 0.05}, 8, 1e6},
		"satellite":       {simnet.Link{Down: 2e6, Delay: 350 * ms}, 16, 0.9e6},
		"4 s round trip":  {simnet.Link{Down: 1e6, Delay: 2000 * ms}, 4, 100e3},
	} {
		t.Run(name, func(t *testing.T) {
			withPair(t, c.line, func(t *testing.T, p *pair) {
				rate := p.get(t, c.items)
				asked := float64(p.serial) * pieceSize / float64(c.items*itemSize)
				if t.Logf("%.0f bit/s, asking for %.2f times the bytes", rate, asked); rate < c.least || asked > 1.08+4*c.line.Loss {
					t.Fail()
				}
			})
		})
	}
}

func TestLiveTrafficComesFirstAtBothEnds(t *testing.T) {
	withPair(t, simnet.Link{Delay: 10 * time.Millisecond}, func(t *testing.T, p *pair) {
		p.uplink.SetRate(1e6)
		if rate := p.get(t, 4); rate > 1e6 || rate < 0.7e6 {
			t.Errorf("an uplink of 1 Mbit/s gave %.0f", rate)
		}
		p.line.Store(uint32(Full))
		before := p.site.Counters().Received
		time.AfterFunc(2*time.Minute, func() {
			if got := p.site.Counters().Received - before; got > 0 {
				t.Errorf("%d bytes came while the line was full", got)
			}
			p.line.Store(uint32(Idle))
		})
		p.get(t, 1)
	})
}

func TestChangesAndSilenceAreNoticed(t *testing.T) {
	withPair(t, simnet.Link{Delay: 10 * time.Millisecond}, func(t *testing.T, p *pair) {
		file, _ := p.Open(p.ctx, 9)
		if _, err := file.Read(p.ctx, part(itemSize-1, 2)); err == nil {
			t.Error("bytes past the end were read")
		}
		p.edition.Store(1)
		p.get(t, cached)
		if _, err := file.Read(p.ctx, part(0, 5000)); !errors.Is(err, ErrChanged) {
			t.Errorf("got %v", err)
		}
		p.site.Unplug(true)
		go func() { _, _ = p.Open(p.ctx, 1) }()
		if err := <-p.ended; !errors.Is(err, errSilent) {
			t.Errorf("got %v", err)
		}
	})
}
