package control

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"math"
	"testing"
	"time"

	"github.com/coder/websocket"

	"charms/protocol"
)

func (r *rig) tunnel() (peer, server *Tunnel) {
	r.Helper()
	peer, err := DialTunnel(r.Context(), r.options, testCookie)
	if err != nil {
		r.Fatal(err)
	}
	r.Cleanup(peer.Close)
	return peer, <-r.tunnels
}

func TestTunnelCarriesDatagramsWhole(t *testing.T) {
	simulate(t, near, func(r *rig) {
		peer, server := r.tunnel()
		sizes := []int{0, 1, 1472, batchSize - 1600, math.MaxUint16, 20}
		for _, way := range [][2]*Tunnel{{peer, server}, {server, peer}} {
			for i, size := range sizes {
				datagram := bytes.Repeat([]byte{byte(i)}, size)
				way[0].Send(math.MaxInt64-protocol.SessionID(i), datagram)
				clear(datagram)
			}
			for i, size := range sizes {
				id, got, err := way[1].Receive(r.Context())
				if err != nil || id != math.MaxInt64-protocol.SessionID(i) || !bytes.Equal(got, bytes.Repeat([]byte{byte(i)}, size)) {
					r.Fatalf("datagram %d: session %d, %d bytes, %v", i, id, len(got), err)
				}
			}
		}
	})
}

func TestTunnelNeedsTheCookie(t *testing.T) {
	simulate(t, near, func(r *rig) {
		if _, err := DialTunnel(r.Context(), r.options, "another"); !errors.Is(err, ErrRefused) {
			r.Errorf("got %v", err)
		}
	})
}

func TestTunnelDropsRatherThanLags(t *testing.T) {
	simulate(t, near, func(r *rig) {
		peer, server := r.tunnel()
		const count = 4000
		go func() {
			datagram := make([]byte, 1400)
			for i := range uint32(count) {
				binary.BigEndian.PutUint32(datagram, i)
				server.Send(1, datagram)
				time.Sleep(time.Millisecond)
			}
		}()
		time.Sleep(3 * time.Second) // the receiver stalls, and TCP backs up
		ctx, cancel := context.WithTimeout(r.Context(), 3*time.Second)
		defer cancel()
		received, last := 0, -1
		for {
			_, datagram, err := peer.Receive(ctx)
			if err != nil {
				break
			}
			number := int(binary.BigEndian.Uint32(datagram))
			if number <= last {
				r.Fatalf("%d came after %d", number, last)
			}
			received, last = received+1, number
		}
		if last != count-1 || received < count/4 || received > count*3/4 {
			r.Errorf("received %d of %d, up to number %d", received, count, last)
		}
	})
}

func TestTunnelEndsOnAMalformedFrame(t *testing.T) {
	simulate(t, near, func(r *rig) {
		peer, server := r.tunnel()
		whole := appendFrame(nil, frame{1, []byte("datagram")})
		if err := peer.ws.Write(r.Context(), websocket.MessageBinary, whole[:len(whole)-1]); err != nil {
			r.Fatal(err)
		}
		if _, _, err := server.Receive(r.Context()); !errors.Is(err, errFrame) {
			r.Errorf("got %v", err)
		}
	})
}

func TestTunnelEndsOnAnOversizeMessage(t *testing.T) {
	simulate(t, near, func(r *rig) {
		peer, server := r.tunnel()
		_ = peer.ws.Write(r.Context(), websocket.MessageBinary, make([]byte, maxMessage+1)) // it may be cut off midway
		if _, _, err := server.Receive(r.Context()); !errors.Is(err, websocket.ErrMessageTooBig) {
			r.Errorf("got %v", err)
		}
	})
}

func TestOnlyTheLastResortMayFloodATunnel(t *testing.T) {
	for role, want := range map[protocol.NodeRole]error{protocol.RoleRelayer: errFlood, protocol.RoleLastResort: nil} {
		simulate(t, 0, func(r *rig) {
			r.role = role
			peer, server := r.tunnel()
			const batch = 1000
			var err error
			for i := 0; err == nil && i < 2*byteBurst/frameCost; i++ {
				if i%batch == 0 {
					_ = peer.ws.Write(r.Context(), websocket.MessageBinary, make([]byte, batch*frameHeader)) // Receive tells
				}
				_, _, err = server.Receive(r.Context())
			}
			if !errors.Is(err, want) {
				r.Errorf("%s: got %v", role, err)
			}
		})
	}
}

func FuzzCutFrame(f *testing.F) {
	f.Add(appendFrame(appendFrame(nil, frame{7, []byte("one")}), frame{8, nil}))
	f.Fuzz(func(t *testing.T, data []byte) {
		if first, rest, err := cutFrame(data); err == nil && !bytes.Equal(append(appendFrame(nil, first), rest...), data) {
			t.Fatalf("%x was cut into %v and %x", data, first, rest)
		}
	})
}
