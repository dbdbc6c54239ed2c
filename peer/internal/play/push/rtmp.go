package push

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/url"
	"path"
	"strings"
	"time"

	"github.com/bluenviron/gortmplib"

	"charms/internal/netio"
	"charms/peer/internal/stream"
)

// rtmpTarget publishes to a server.
type rtmpTarget struct {
	server   url.URL // its scheme and host
	app, key string
	network  netio.Network
	log      *slog.Logger
}

// openRTMP takes the last part of the path for the key, as encoders do.
func openRTMP(u *url.URL, network netio.Network, log *slog.Logger) (*rtmpTarget, error) {
	whole := strings.Trim(u.Path, "/")
	if u.Hostname() == "" || whole == "" {
		return nil, errors.New("write it as rtmp://HOST/APP/KEY, as the server's owner gave it")
	}
	if u.User != nil {
		return nil, errors.New("it cannot log in with a name before the @: ask the server's owner for a key")
	}
	t := &rtmpTarget{server: url.URL{Scheme: u.Scheme, Host: u.Host}, app: whole, network: network, log: log}
	last := &t.app
	if app, key := path.Split(whole); app != "" {
		t.app, t.key, last = strings.TrimSuffix(app, "/"), key, &t.key
	}
	if u.RawQuery != "" {
		*last += "?" + u.RawQuery
	}
	return t, nil
}

func (t *rtmpTarget) String() string { return t.server.String() }

func (t *rtmpTarget) Send(ctx context.Context, reader stream.Reader) error {
	call := &rtmpCall{ctx: ctx, target: t}
	defer call.hangUp()
	return eachSince(ctx, reader, time.Now(), newPublisher(reader.Media, call, t.log).write)
}

// rtmpCall is the server of one Send.
type rtmpCall struct {
	ctx    context.Context
	target *rtmpTarget
	conn   *rtmpConn // nil between connections
}

func (c *rtmpCall) connect() (gortmplib.Conn, error) {
	t := c.target
	socket, err := t.dial(c.ctx)
	if err != nil {
		return nil, err
	}
	c.conn = newRTMPConn(c.ctx, socket)
	if err := c.conn.publish(t.String(), t.app, t.key, t.log); err != nil {
		return nil, err
	}
	t.log.Info("sending the stream to the output", "to", t.String())
	return c.conn, nil
}

func (c *rtmpCall) hangUp() {
	if c.conn != nil {
		c.conn.close()
		c.conn = nil
	}
}

func (t *rtmpTarget) dial(ctx context.Context) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	usualPort := map[string]string{"rtmp": "1935", "rtmps": "443"}[t.server.Scheme]
	socket, err := t.network.DialTCP(ctx, net.JoinHostPort(t.server.Hostname(), cmp.Or(t.server.Port(), usualPort)))
	if err == nil && t.server.Scheme == "rtmps" {
		socket = tls.Client(socket, &tls.Config{ServerName: t.server.Hostname(), MinVersion: tls.VersionTLS12})
	}
	return socket, err
}
