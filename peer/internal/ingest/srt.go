package ingest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"sync"

	srt "github.com/datarhei/gosrt"
	"github.com/datarhei/gosrt/circular"

	"charms/peer/internal/sequence"
	"charms/peer/internal/srtend"
	"charms/peer/internal/stream"
)

func parseSRT(text string) (location, error) {
	u, err := url.Parse(text)
	if err != nil { // it would quote the passphrase
		return location{}, errors.New("the srt:// source is wrong: write it like srt://192.168.1.20:9000 to call, or srt://:9000 to listen")
	}
	end, err := srtend.Parse(u)
	if err != nil {
		return location{}, fmt.Errorf("the srt:// source is wrong: %w", err)
	}
	place := end.Host
	if end.Listens {
		place = "port"
	}
	return location{scheme: schemeSRT, name: cmp.Or(tidy(fmt.Sprint(place, " ", end.Port)), "stream"), srt: end}, nil
}

func (s *Source) runSRT(ctx context.Context, publisher stream.Publisher) error {
	c, end := s.newConduit(publisher), s.location.srt
	defer c.close()
	if end.Listens {
		return listenSRT(ctx, c, end)
	}
	return s.redial(ctx, end.String(), func() (bool, error) {
		call, hangUp := context.WithCancel(ctx)
		defer hangUp()
		conn, err := end.Dial(call)
		if err != nil {
			return false, err
		}
		turn, err := c.enter(end.String(), hangUp)
		if err != nil {
			return false, errors.Join(err, conn.Close())
		}
		return turn.leave(readSRT(call, conn, turn))
	})
}

func listenSRT(ctx context.Context, c *conduit, end srtend.End) error {
	listener, err := end.Listen()
	if err != nil {
		return fmt.Errorf("cannot listen at %s, which another program or source may have open: %w", end, err)
	}
	callers := c.newCallers(ctx)
	defer callers.end()
	defer listener.Close()
	defer context.AfterFunc(callers.ctx, listener.Close)()
	c.log.Info("waiting for an encoder to call " + end.String())
	if !end.Guarded() {
		c.log.Info("anyone who can reach that port can send the lecture; add ?passphrase=SECRET to prevent that")
	}
	for {
		request, err := srtend.Next(listener)
		if err != nil {
			return callers.result(err)
		}
		if err := admitSRT(callers, end, request); err != nil {
			c.warn(callerRefused, request.RemoteAddr(), err)
		}
	}
}

func admitSRT(callers *callers, end srtend.End, request srt.ConnRequest) error {
	if err := end.Vet(request); err != nil {
		return err
	}
	call, hangUp := context.WithCancel(callers.ctx)
	turn, err := callers.conduit.enter(request.RemoteAddr().String(), hangUp)
	if err != nil {
		hangUp()
		request.Reject(srt.REJX_CONFLICT)
		return err
	}
	conn, err := request.Accept()
	if err != nil {
		hangUp()
		_, err = turn.leave(err)
		return err
	}
	callers.start(func() {
		defer hangUp()
		callers.leave(turn, conn.RemoteAddr(), readSRT(call, conn, turn))
	})
	return nil
}

// readSRT passes on what a connection brings until that fails or ctx ends, and closes it.
func readSRT(ctx context.Context, conn srt.Conn, turn *connection) error {
	hangUp := sync.OnceFunc(func() { _ = conn.Close() })
	defer hangUp()
	defer context.AfterFunc(ctx, hangUp)()
	var last circular.Number
	var wrapped bool // srt-live-transmit passes on a multicast's RTP as it is
	for first := true; ; first = false {
		packet, err := conn.ReadPacket()
		if err != nil {
			return errors.New("the other side hung up, or no longer answers")
		}
		data, number, lost := packet.Data(), packet.Header().PacketSequenceNumber, 0
		if first {
			wrapped = sequence.Sniff(data) == sequence.FormTSInRTP
		} else {
			lost = int(number.Distance(last)) - 1
		}
		if header, ok := sequence.ParseRTP(data); wrapped && ok {
			data = header.Payload(data)
		}
		last, err = number, turn.write(data, lost)
		packet.Decommission()
		if err != nil {
			return err
		}
	}
}
