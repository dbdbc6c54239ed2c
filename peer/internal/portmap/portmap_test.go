package portmap

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/beevik/etree"

	"charms/internal/netio"
	"charms/internal/simnet"
)

// box is a UPnP router with the habits of those from shops. The integration tests have miniupnpd.
type box struct {
	// describedAt is the host that its answer to a search names; its own by default.
	describedAt netip.Addr
	knowsLeases bool

	mu sync.Mutex
	// ports holds the internal port of each external one.
	ports map[string]string
}

const boxDescription = `<root xmlns="urn:schemas-upnp-org:device-1-0"><device><serviceList>
<service><serviceType>urn:schemas-upnp-org:service:WANPPPConnection:1</serviceType><controlURL>/unused</controlURL></service>
<service><serviceType>urn:schemas-upnp-org:service:WANIPConnection:1</serviceType><controlURL>control</controlURL></service>
</serviceList></device></root>`

func (b *box) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	b.mu.Lock()
	defer b.mu.Unlock()
	refuse := func(code upnpError) {
		http.Error(w, fmt.Sprintf("<Fault><errorCode>%d</errorCode></Fault>", code), http.StatusInternalServerError)
	}
	call := etree.NewDocument()
	_, _ = call.ReadFrom(r.Body)
	external, internal := textOf(&call.Element, "//NewExternalPort"), textOf(&call.Element, "//NewInternalPort")
	switch {
	case r.Method == http.MethodGet:
		fmt.Fprint(w, boxDescription)
	case r.URL.Path != "/control":
		refuse(501)
	case call.FindElement("//DeletePortMapping") != nil:
		delete(b.ports, external)
	case !b.knowsLeases && textOf(&call.Element, "//NewLeaseDuration") != "0":
		refuse(onlyPermanent)
	case b.ports[external] != "" && b.ports[external] != internal:
		refuse(portTaken)
	default:
		b.ports[external] = internal
	}
}

func (b *box) mapped() []string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Sorted(maps.Values(b.ports))
}

func (b *box) restart() {
	b.mu.Lock()
	defer b.mu.Unlock()
	clear(b.ports)
}

// keep has ports 5000 and 5001 mapped by the box until stop is called.
func (b *box) keep(t *testing.T) (reports <-chan Mapping, stop func()) {
	site := simnet.New(1).Site(simnet.SiteConfig{NAT: simnet.Symmetric})
	machine, router := site.Machine(), site.Machine()
	if !b.describedAt.IsValid() {
		b.describedAt = router.Addr()
	}
	searches, err := router.ListenUDP(netip.AddrPortFrom(router.Addr(), ssdpGroup.Port()), netio.Options{})
	if err != nil {
		t.Fatal(err)
	}
	listener, err := router.ListenTCP(netip.AddrPortFrom(router.Addr(), 80))
	if err != nil {
		t.Fatal(err)
	}
	server := &http.Server{Handler: b}
	t.Cleanup(func() { _, _ = searches.Close(), server.Close() })
	go func() { _ = server.Serve(listener) }()
	go func() {
		answer := fmt.Appendf(nil, "HTTP/1.1 200 OK\r\nLocation: http://%v:80/root.xml\r\n\r\n", b.describedAt)
		for batch, err := searches.ReadBatch(); err == nil; batch, err = searches.ReadBatch() {
			_ = searches.WriteBatch([]netio.Datagram{{Data: answer, Addr: batch[0].Addr}})
		}
	}()

	ctx, cancel := context.WithCancel(t.Context())
	route := func() (Route, error) { return Route{Local: machine.Addr(), Gateway: router.Addr()}, nil }
	outcomes := make(chan Mapping, 8)
	var keeping sync.WaitGroup
	keeping.Go(func() {
		Keep(ctx, Config{Network: machine, Route: route, Ports: []uint16{5000, 5001}}, func(m Mapping) { outcomes <- m })
	})
	return outcomes, func() { cancel(); keeping.Wait() }
}

func TestPortsAreMappedRenewedAndReleased(t *testing.T) {
	for _, knowsLeases := range []bool{true, false} {
		synctest.Test(t, func(t *testing.T) {
			b := &box{knowsLeases: knowsLeases, ports: map[string]string{"5001": "another machine's"}}
			reports, stop := b.keep(t)
			defer stop()
			first := <-reports
			if first.Err != nil || first.Protocol != "UPnP" || first.External[0] != 5000 || first.External[1] == 5001 {
				t.Fatalf("with 5001 taken: %+v", first)
			}
			b.restart()
			began := time.Now()
			if again := <-reports; !slices.Equal(again.External, first.External) || time.Since(began) >= lease/2 || !slices.Equal(b.mapped(), []string{"5000", "5001"}) {
				t.Errorf("%v after the router's restart: %+v, and it holds %v", time.Since(began), again, b.mapped())
			}
			if stop(); len(b.mapped()) > 0 {
				t.Errorf("%v are still mapped", b.mapped())
			}
		})
	}
}

func TestARouterThatPointsToAnotherMachineIsNotFollowed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := &box{describedAt: netip.MustParseAddr("192.0.2.1"), knowsLeases: true, ports: map[string]string{}}
		reports, stop := b.keep(t)
		defer stop()
		if got := <-reports; got.Err == nil || !strings.Contains(got.Err.Error(), "PCP: no answer; NAT-PMP: no answer; UPnP: it points to another machine") {
			t.Errorf("%+v", got)
		}
	})
}

func TestASlowRouterIsWaitedForAndNotFlooded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		site := simnet.New(1).Site(simnet.SiteConfig{NAT: simnet.Symmetric})
		machine, router := site.Machine(), site.Machine()
		conn, err := router.ListenUDP(netip.AddrPortFrom(router.Addr(), pcpPort), netio.Options{})
		if err != nil {
			t.Fatal(err)
		}
		mapped := map[uint16]bool{}
		var serving sync.WaitGroup
		serving.Go(func() {
			for batch, err := conn.ReadBatch(); err == nil; batch, err = conn.ReadBatch() {
				for _, d := range batch {
					time.Sleep(700 * time.Millisecond)
					answer := slices.Clone(d.Data) // PCP's repeats the request
					answer[1] = opMapped
					if port := be.Uint16(answer[40:]); be.Uint32(answer[4:]) > 0 {
						mapped[port] = true
					} else {
						delete(mapped, port)
					}
					_ = conn.WriteBatch([]netio.Datagram{{Data: answer, Addr: d.Addr}})
				}
			}
		})
		ctx, stop := context.WithCancel(t.Context())
		ports := []uint16{5000, 5001, 5002, 5003, 5004}
		route := func() (Route, error) { return Route{Local: machine.Addr(), Gateway: router.Addr()}, nil }
		Keep(ctx, Config{Network: machine, Route: route, Ports: ports}, func(m Mapping) {
			if stop(); m.Protocol != "PCP" || !slices.Equal(m.External, ports) {
				t.Errorf("got %+v", m)
			}
		})
		_ = conn.Close()
		if serving.Wait(); len(mapped) > 0 {
			t.Errorf("%v are still mapped", mapped)
		}
	})
}
