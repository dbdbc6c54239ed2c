package mesh

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"charms/internal/control"
	"charms/internal/netio"
	"charms/internal/when"
	"charms/protocol"
)

const (
	// tunnelLinger keeps the tunnel for an other end that has yet to move to UDP.
	tunnelLinger = 10 * time.Second
	// Redialling starts quickly, since a stream is waiting, and slows to maxRedial.
	minRedial = 100 * time.Millisecond
	maxRedial = 2 * time.Second
	// noticeGap is how often a session's frames are brought to the mesh's notice,
	// and how long the other end may take to follow a link to UDP.
	noticeGap = time.Second
)

var errTunnelSlow = errors.New("the server did not answer in time")

// tunnel is the one connection to the server that all tunnelled links share.
type tunnel struct {
	// conn is nil between connections.
	conn atomic.Pointer[control.Tunnel]

	// The rest belongs to Run's goroutine. cancel is nil while the tunnel is not wanted.
	cancel   context.CancelFunc
	lastUsed time.Time
	lastErr  error
}

func (t *tunnel) hangUp() {
	if t.cancel != nil {
		t.cancel()
		t.cancel = nil
	}
}

func (t *tunnel) trouble() error {
	if t.lastErr == nil {
		return errTunnelSlow
	}
	return t.lastErr
}

// tunnelWriter sends one session's datagrams through the tunnel, across redials.
type tunnelWriter struct {
	tunnel  *tunnel
	session protocol.SessionID
}

// WriteBatch drops the batch while the tunnel is down, as a network would.
func (w tunnelWriter) WriteBatch(batch []netio.Datagram) error {
	conn := w.tunnel.conn.Load()
	if conn == nil {
		return nil
	}
	for _, d := range batch {
		if d.Segment <= 0 {
			conn.Send(w.session, d.Data)
			continue
		}
		for datagram := range slices.Chunk(d.Data, d.Segment) {
			conn.Send(w.session, datagram)
		}
	}
	return nil
}

// tunnelRoutes returns a session's routes through the tunnel. Until that is up,
// it dials and returns the zero Routes.
func (m *Mesh) tunnelRoutes(now time.Time, id protocol.SessionID) Routes {
	t := &m.tunnel
	t.lastUsed = now
	if t.cancel == nil {
		ctx, cancel := context.WithCancel(m.life)
		t.cancel, t.lastErr = cancel, nil
		m.workers.Go(func() { m.keepTunnel(ctx) })
	}
	if t.conn.Load() == nil {
		return Routes{}
	}
	routes := Routes{Open: 1, Path: protocol.PathTunnel}
	for channel := range routes.Channels {
		routes.Channels[channel].Writer = tunnelWriter{tunnel: t, session: id}
	}
	return routes
}

func (m *Mesh) hangUpIfUnused(now time.Time) {
	t := &m.tunnel
	if t.cancel == nil {
		return
	}
	for _, l := range m.links {
		if l.wantsTunnel {
			t.lastUsed = now
			return
		}
	}
	if now.Sub(t.lastUsed) > tunnelLinger {
		t.hangUp()
	}
}

// keepTunnel dials and serves the tunnel until ctx ends.
func (m *Mesh) keepTunnel(ctx context.Context) {
	for pause := minRedial; ; pause = min(2*pause, maxRedial) {
		began := time.Now()
		conn, err := m.cfg.DialTunnel(ctx)
		if err == nil {
			err = m.serveTunnel(ctx, conn)
			if time.Since(began) > maxRedial {
				pause = minRedial
			}
		}
		if ctx.Err() != nil {
			return
		}
		m.post(func(time.Time) {
			if m.tunnel.lastErr == nil {
				m.cfg.Log.Warn("the tunnel to the server is down; trying again", "error", err)
			}
			m.tunnel.lastErr = err
		})
		if when.Sleep(ctx, pause) != nil {
			return
		}
	}
}

func (m *Mesh) serveTunnel(ctx context.Context, conn *control.Tunnel) error {
	defer conn.Close()
	m.tunnel.conn.Store(conn)
	defer m.tunnel.conn.CompareAndSwap(conn, nil)
	m.post(m.tunnelUp)

	var batch [1]netio.Datagram
	noticed, noticedAt := map[protocol.SessionID]bool{}, time.Now()
	for {
		id, data, err := conn.Receive(ctx)
		if err != nil {
			return err
		}
		now := time.Now()
		if now.Sub(noticedAt) > noticeGap {
			clear(noticed)
			noticedAt = now
		}
		if !noticed[id] && len(noticed) < maxLinks {
			noticed[id] = true
			m.post(func(now time.Time) { m.heardInTunnel(now, id) })
		}
		batch[0] = netio.Datagram{Data: data, At: now}
		m.cfg.Events.Receive(batch[:])
	}
}

func (m *Mesh) tunnelUp(now time.Time) {
	m.tunnel.lastErr = nil
	for _, l := range m.links {
		if l.wantsTunnel {
			m.advance(now, l)
		}
	}
}

// heardInTunnel follows an other end that uses the tunnel: at once if there is
// no better way, and otherwise if UDP fails a check.
func (m *Mesh) heardInTunnel(now time.Time, id protocol.SessionID) {
	l := m.links[id]
	if l == nil || l.punch == nil || l.tunnelAt.IsZero() || l.wantsTunnel {
		return
	}
	m.tunnel.lastUsed = now
	if l.routedAt.IsZero() {
		l.tunnelAt = now
	} else if now.Sub(l.routedAt) > noticeGap {
		l.punch.Verify(now)
	}
	m.advance(now, l)
}

// redialTunnel drops a connection that was made from an address that is gone.
func (m *Mesh) redialTunnel() {
	if conn := m.tunnel.conn.Load(); conn != nil {
		m.workers.Go(conn.Close)
	}
}
