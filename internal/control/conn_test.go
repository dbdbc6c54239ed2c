package control

import (
	"context"
	"crypto/md5"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"

	"charms/protocol"
)

const (
	near = 40 * time.Millisecond
	far  = 700 * time.Millisecond
)

func TestMessagesArriveInOrder(t *testing.T) {
	simulate(t, far, func(r *rig) {
		start := time.Now()
		peer, server := r.connect()
		if took := time.Since(start); took > 3*far+far/10 {
			r.Errorf("dialling took %v, over three round trips", took)
		}
		if addrPortOf(server.wire.RemoteAddr()).Addr() != r.peer.Site().PublicAddr() || peer.LocalAddr().Addr() != r.peer.Addr() {
			r.Errorf("the peer is at %v, and seen at %v", peer.LocalAddr(), addrPortOf(server.wire.RemoteAddr()))
		}
		if rtt, err := peer.Ping(r.Context()); err != nil || rtt.Round(10*time.Millisecond) != far {
			r.Errorf("ping: %v, %v", rtt, err)
		}
		for id := range protocol.SessionID(500) {
			peer.Send(&protocol.Primed{Session: id})
			server.Send(&protocol.Punch{Session: id})
		}
		for id := range protocol.SessionID(500) {
			r.expect(server, &protocol.Primed{Session: id})
			r.expect(peer, &protocol.Punch{Session: id})
		}
	})
}

func TestCloseSendsWhatIsQueued(t *testing.T) {
	simulate(t, far, func(r *rig) {
		peer, server := r.connect()
		refusal := &protocol.Error{Code: protocol.CodeBadSecret, Reason: "the invite has expired"}
		server.Send(refusal)
		server.Close()
		peer.Send(&protocol.Browse{})
		time.Sleep(time.Minute)
		r.expect(peer, refusal)
		if _, err := peer.Receive(r.Context()); !errors.Is(err, io.EOF) {
			r.Errorf("got %v", err)
		}
	})
}

func TestCloseIsBoundedOnADeadPath(t *testing.T) {
	simulate(t, near, func(r *rig) {
		peer, _ := r.connect()
		r.peer.Site().Unplug(true)
		peer.Send(&protocol.Leave{})
		start := time.Now()
		peer.Close()
		if took := time.Since(start); took > closeTimeout || !errors.Is(peer.Err(), errClosed) {
			r.Errorf("took %v, and ended with %v", took, peer.Err())
		}
	})
}

func TestKeepalive(t *testing.T) {
	simulate(t, far, func(r *rig) {
		peer, server := r.connect()
		idle, cancel := context.WithTimeout(r.Context(), 10*time.Minute)
		defer cancel()
		if _, err := peer.Receive(idle); !errors.Is(err, context.DeadlineExceeded) || server.Err() != nil {
			r.Fatalf("an idle connection ended: %v, %v", err, server.Err())
		}
		r.peer.Site().Unplug(true)
		start := time.Now()
		for _, end := range []*Conn{peer, server} {
			if _, err := end.Receive(r.Context()); !errors.Is(err, errSilent) || time.Since(start) > deadAfter+far {
				r.Errorf("after %v: %v", time.Since(start), err)
			}
		}
	})
}

func TestMessagesAreBoundedAndStrangersMoreSo(t *testing.T) {
	simulate(t, near, func(r *rig) {
		large := &protocol.Close{Reason: strings.Repeat("x", protocol.MaxSize-1000)}
		peer, server := r.connect()
		peer.Send(large)
		if _, err := server.Receive(r.Context()); !errors.Is(err, websocket.ErrMessageTooBig) {
			r.Errorf("before Welcome: got %v", err)
		}
		peer, server = r.connect()
		server.Send(&protocol.Welcome{Node: 1})
		r.expect(peer, &protocol.Welcome{Node: 1})
		peer.Send(large)
		r.expect(server, large)
		_ = peer.ws.Write(r.Context(), websocket.MessageText, make([]byte, protocol.MaxSize+1)) // it may be cut off midway
		if _, err := server.Receive(r.Context()); !errors.Is(err, websocket.ErrMessageTooBig) {
			r.Errorf("after Welcome: got %v", err)
		}
	})
}

func TestMalformedAndUnknownMessages(t *testing.T) {
	simulate(t, near, func(r *rig) {
		peer, server := r.connect()
		sendRaw := func(text string) {
			if err := peer.ws.Write(r.Context(), websocket.MessageText, []byte(text)); err != nil {
				r.Fatal(err)
			}
		}
		novel := `<Message><Header version="1" type="Novelty" sequence="1"/><Body/>`
		sendRaw(fmt.Sprintf(`%s<Trailer md5="%x"/></Message>`, novel, md5.Sum([]byte(novel))))
		sendRaw("<Message>")
		peer.Send(&protocol.Browse{})
		if _, err := server.Receive(r.Context()); !errors.Is(err, ErrMalformed) {
			r.Fatalf("got %v", err)
		}
		r.expect(server, &protocol.Browse{})
		answer, _ := peer.Receive(r.Context())
		if refusal, ok := answer.(*protocol.Error); !ok || refusal.Code != protocol.CodeMalformed {
			r.Fatalf("the answer was %v", answer)
		}

		for range maxMalformed {
			sendRaw("?")
		}
		err := ErrMalformed
		for errors.Is(err, ErrMalformed) {
			_, err = server.Receive(r.Context())
		}
		if !errors.Is(err, errGarbage) {
			r.Errorf("a flood ended with %v", err)
		}
	})
}

func TestSendNeverBlocks(t *testing.T) {
	simulate(t, near, func(r *rig) {
		_, server := r.connect()
		r.peer.Site().Unplug(true)
		start, large := time.Now(), &protocol.Close{Reason: strings.Repeat("x", 1<<19)}
		for i := 0; i < 100 && server.Err() == nil; i++ {
			server.Send(large)
		}
		if time.Since(start) != 0 || !errors.Is(server.Err(), errSlow) {
			r.Errorf("after %v: %v", time.Since(start), server.Err())
		}
	})
}

func TestUnsendableMessageEndsTheConnection(t *testing.T) {
	simulate(t, near, func(r *rig) {
		peer, _ := r.connect()
		peer.Send(&protocol.Close{Reason: strings.Repeat("x", protocol.MaxSize)})
		if _, err := peer.Receive(r.Context()); err == nil || errors.Is(err, ErrMalformed) {
			r.Errorf("got %v, which does not tell the owner to stop", err)
		}
	})
}

func TestTheServerEndsAFloodOfUnknownOrLargeMessages(t *testing.T) {
	for _, flood := range []struct{ count, padding int }{{2 * unknownBurst, 0}, {64, protocol.MaxSize / 2}} {
		simulate(t, 0, func(r *rig) {
			peer, server := r.connect()
			server.Send(&protocol.Welcome{})
			novel := `<Message><Header version="1" type="Novelty" sequence="1"/><Body>` + strings.Repeat(" ", flood.padding) + `</Body>`
			unknown := fmt.Appendf(nil, `%s<Trailer md5="%x"/></Message>`, novel, md5.Sum([]byte(novel)))
			for range flood.count {
				if peer.ws.Write(r.Context(), websocket.MessageText, unknown) != nil {
					break
				}
			}
			if _, err := server.Receive(r.Context()); !errors.Is(err, errFlood) {
				r.Errorf("%+v: %v", flood, err)
			}
		})
	}
}

func TestTheServerEndsAFloodOfPings(t *testing.T) {
	simulate(t, 0, func(r *rig) {
		peer, server := r.connect()
		answered := 0
		for ; answered < 2*byteBurst/pingCost; answered++ {
			if _, err := peer.Ping(r.Context()); err != nil {
				break
			}
		}
		if err := server.Err(); !errors.Is(err, errFlood) || answered < 1000 {
			r.Errorf("after %d pings: %v", answered, err)
		}
	})
}
