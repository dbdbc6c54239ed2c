// Package landmark times the way to a bandwidth server. The server takes peers
// with like round trips to all of them to be near each other.
package landmark

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"sync"
	"time"

	"charms/internal/netio"
	"charms/nat"
)

// samples is how many round trips are timed, one after the other. The least has queued least.
const samples = 4

var errSilent = errors.New("it does not answer STUN")

// RoundTrip times STUN requests from a socket of its own on local, which may be
// the zero Addr. Expected is a guess at the result, or 0.
func RoundTrip(ctx context.Context, network netio.Network, local netip.Addr, to netip.AddrPort, expected time.Duration) (time.Duration, error) {
	conn, err := network.ListenUDP(netip.AddrPortFrom(local, 0), netio.Options{})
	if err != nil {
		return 0, err
	}
	timer := timer{conn: conn, to: to, answers: make(chan answer, samples)}
	var reader sync.WaitGroup
	defer reader.Wait()
	defer conn.Close()
	reader.Go(timer.read)

	var found []time.Duration
	for range samples {
		rtt := timer.sample(ctx, expected)
		if rtt == 0 {
			break
		}
		found, expected = append(found, rtt), rtt
	}
	if len(found) == 0 {
		return 0, errSilent
	}
	return slices.Min(found), nil
}

type timer struct {
	conn    netio.PacketConn
	to      netip.AddrPort
	answers chan answer
}

type answer struct {
	at   time.Time
	from netip.AddrPort
	data []byte
}

func (t timer) read() {
	for batch, err := t.conn.ReadBatch(); err == nil; batch, err = t.conn.ReadBatch() {
		for _, d := range batch {
			select {
			case t.answers <- answer{time.Now(), d.Addr, slices.Clone(d.Data)}:
			default: // the request is repeated
			}
		}
	}
}

// sample times one request, which is repeated if it is lost. It returns 0 without an answer.
func (t timer) sample(ctx context.Context, expected time.Duration) time.Duration {
	request := nat.NewClassifier(nat.ClassifierConfig{
		Server: t.to, Sockets: 1, AddressesOnly: true, RTT: expected,
		Send: func(p nat.Packet) { _ = t.conn.WriteBatch([]netio.Datagram{{Data: p.Data, Addr: p.To}}) }, // as good as lost
	})
	for next := request.Tick(time.Now()); !next.IsZero(); next = request.Tick(time.Now()) {
		select {
		case a := <-t.answers:
			request.Handle(a.at, 0, a.from, a.data)
		case <-time.After(time.Until(next)):
		case <-ctx.Done():
			return 0
		}
	}
	return request.Result().RTT
}
