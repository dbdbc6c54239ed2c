package netcheck

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"time"

	"charms/internal/netio"
	"charms/internal/statedir"
)

// A peer that runs holds its state folder and its ports, so netcheck asks it.
// The peer listens on loopback, and keeps the port and a secret in the folder.
// Whoever can read those sends the secret, and gets a Report as JSON.

const (
	contactFile = "netcheck.json"
	// secretWithin keeps a stray connection from holding up the next.
	secretWithin = time.Second
	// answerWithin is more than a peer takes to classify its NAT and measure its uplink.
	answerWithin = 2 * time.Minute
	maxReport    = 1 << 20
)

type contact struct {
	Port   uint16 `json:"port"`
	Secret string `json:"secret"`
}

var loopback = netip.AddrFrom4([4]byte{127, 0, 0, 1})

// Answer serves one asker at a time, until ctx ends.
func Answer(ctx context.Context, network netio.Network, dir string, report func(context.Context) Report) error {
	listener, err := network.ListenTCP(netip.AddrPortFrom(loopback, 0))
	if err != nil {
		return err
	}
	defer listener.Close()
	defer context.AfterFunc(ctx, func() { _ = listener.Close() })()
	bound, err := netip.ParseAddrPort(listener.Addr().String())
	if err != nil {
		return err
	}
	own, path := contact{Port: bound.Port(), Secret: rand.Text()}, filepath.Join(dir, contactFile)
	data, _ := json.Marshal(own) // a number and a string
	if err := statedir.WriteFile(path, data); err != nil {
		return err
	}
	defer os.Remove(path)
	for {
		conn, err := listener.Accept()
		if ctx.Err() != nil {
			return nil
		}
		if err != nil {
			return err
		}
		answer(ctx, conn, own.Secret, report)
	}
}

func answer(ctx context.Context, conn net.Conn, secret string, report func(context.Context) Report) {
	defer conn.Close()
	shown := make([]byte, len(secret))
	_ = conn.SetDeadline(time.Now().Add(secretWithin))
	if _, err := io.ReadFull(conn, shown); err != nil || subtle.ConstantTimeCompare(shown, []byte(secret)) != 1 {
		return
	}
	found := report(ctx)
	_ = conn.SetDeadline(time.Now().Add(secretWithin))
	_ = json.NewEncoder(conn).Encode(found) // the asker says what it missed
}

// Ask returns the Report of the peer that runs in a state folder.
func Ask(ctx context.Context, network netio.Network, dir string) (found Report, err error) {
	var peer contact
	data, err := os.ReadFile(filepath.Join(dir, contactFile))
	if err != nil || json.Unmarshal(data, &peer) != nil {
		return found, errors.New("it takes no questions, and may be of an older release")
	}
	ctx, cancel := context.WithTimeout(ctx, answerWithin)
	defer cancel()
	conn, err := network.DialTCP(ctx, netip.AddrPortFrom(loopback, peer.Port).String())
	if err == nil {
		defer conn.Close()
		defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
		_, err = io.WriteString(conn, peer.Secret)
	}
	if err == nil {
		err = json.NewDecoder(io.LimitReader(conn, maxReport)).Decode(&found)
	}
	if err != nil {
		return found, fmt.Errorf("it does not answer: %w", errors.Join(ctx.Err(), err))
	}
	return found, nil
}
