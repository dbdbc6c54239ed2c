package rtc

import (
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/pion/transport/v5/packetio"

	"charms/protocol"
)

const (
	// maxInbox bounds what waits for DTLS. A browser sends little but acknowledgements.
	maxInbox = 64 << 10
	// maxRTT is the longest round trip that is believed.
	maxRTT = 2 * time.Second
)

// path is one browser's part of the socket, as the net.PacketConn that DTLS wants.
type path struct {
	endpoint     *Endpoint
	ours, theirs protocol.WebRTC
	interfaces   []netip.Prefix
	began        time.Time
	inbox        *packetio.Buffer
	// checks is guarded by the endpoint's lock.
	checks map[netip.AddrPort]checkID
	// reached is closed once rtt and to are set. to then follows the browser's choice.
	reached chan struct{}
	rtt     time.Duration
	to      atomic.Pointer[netip.AddrPort]
}

// anywhere is what DTLS is told of the other end, since the path chooses the address.
var anywhere = &net.UDPAddr{}

func newPath(e *Endpoint, ours, theirs protocol.WebRTC, interfaces []netip.Prefix) *path {
	p := &path{
		endpoint: e, ours: ours, theirs: theirs, interfaces: interfaces, began: time.Now(),
		inbox: packetio.NewBuffer(), checks: map[netip.AddrPort]checkID{}, reached: make(chan struct{}),
	}
	p.inbox.SetLimitSize(maxInbox)
	return p
}

func (p *path) millis() uint32 { return uint32(time.Since(p.began).Milliseconds()) }

func (p *path) answeredAt(addr netip.AddrPort, rtt time.Duration) {
	if p.to.CompareAndSwap(nil, &addr) {
		p.rtt = min(rtt, maxRTT)
		close(p.reached)
	}
}

func (p *path) receive(data []byte, from netip.AddrPort) {
	if *p.to.Load() != from {
		p.to.Store(new(from))
	}
	_, _ = p.inbox.Write(data, nil) // a full inbox drops, as a socket does
}

// isLocal reports whether the browser is reached without the site's line.
func (p *path) isLocal() bool {
	addr := p.to.Load().Addr()
	return addr.IsPrivate() || addr.IsLoopback() ||
		slices.ContainsFunc(p.interfaces, func(subnet netip.Prefix) bool { return subnet.Contains(addr) })
}

func (p *path) ReadFrom(buffer []byte) (int, net.Addr, error) {
	n, _, err := p.inbox.Read(buffer, nil)
	return n, anywhere, err
}

func (p *path) WriteTo(data []byte, _ net.Addr) (int, error) {
	p.endpoint.outbox.add(data, *p.to.Load())
	return len(data), nil
}

func (p *path) Close() error {
	p.endpoint.forget(p)
	return p.inbox.Close()
}

func (p *path) LocalAddr() net.Addr               { return anywhere }
func (p *path) SetDeadline(t time.Time) error     { return p.inbox.SetReadDeadline(t) }
func (p *path) SetReadDeadline(t time.Time) error { return p.inbox.SetReadDeadline(t) }
func (p *path) SetWriteDeadline(time.Time) error  { return nil } // writes never block
