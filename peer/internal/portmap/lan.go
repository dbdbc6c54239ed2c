package portmap

import (
	"bytes"
	"context"
	"net/netip"
	"sync"
	"time"

	"charms/internal/netio"
	"charms/internal/when"
)

const (
	// A request is sent tries times, with a wait that doubles from firstWait, as in
	// RFC 6886. The router is one hop away, so a few tries show whether it will answer.
	tries, firstWait = 4, 250 * time.Millisecond
	// A router that has been slow to answer gets up to slowestWait for the first try.
	// It rewrites its firewall for each copy of a request, so repeats slow it further.
	slowestWait = 2 * time.Second
)

// lan is the network between this machine and its router.
type lan struct {
	network netio.Network
	Route
	// took is how long the router's last answer took.
	took time.Duration
}

// ask sends the requests until the gateway answers with something that suits, and returns that.
func (l *lan) ask(ctx context.Context, suits func(answer []byte) bool, requests ...netio.Datagram) ([]byte, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	conn, err := l.network.ListenUDP(netip.AddrPortFrom(l.Local, 0), netio.Options{})
	if err != nil {
		return nil, err
	}
	var sender sync.WaitGroup
	defer sender.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	began, wait := time.Now(), min(max(firstWait, 2*l.took), slowestWait)
	sender.Go(func() {
		defer conn.Close()
		for try := range tries {
			_ = conn.WriteBatch(requests) // a request that cannot be sent is not answered
			if when.Sleep(ctx, wait<<try) != nil {
				return
			}
		}
	})
	for {
		batch, err := conn.ReadBatch()
		if err != nil {
			return nil, errSilent
		}
		for _, d := range batch {
			if d.Addr.Addr() == l.Gateway && suits(d.Data) {
				l.took = time.Since(began)
				return bytes.Clone(d.Data), nil
			}
		}
	}
}
