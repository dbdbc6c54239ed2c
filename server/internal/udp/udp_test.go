package udp

import (
	"log/slog"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"charms/internal/netio"
)

// recorded is a socket that gives one batch, and is then closed.
type recorded struct {
	netio.PacketConn
	batch []netio.Datagram
}

func (r *recorded) ReadBatch() (batch []netio.Datagram, err error) {
	if batch, r.batch = r.batch, nil; batch == nil {
		return nil, net.ErrClosed
	}
	return batch, nil
}

func TestAPanicLosesOnlyItsDatagramAndDoesNotFillTheLog(t *testing.T) {
	now := time.Now()
	conn := &recorded{batch: []netio.Datagram{
		{At: now}, {At: now, Data: []byte{1}}, {At: now}, {At: now, Data: []byte{2}}, {At: now.Add(traceEvery)},
	}}
	var log strings.Builder
	var handled []byte
	each(conn, slog.New(slog.NewTextHandler(&log, nil)), func(d netio.Datagram) { handled = append(handled, d.Data[0]) })
	if traces := strings.Count(log.String(), "level=ERROR"); !slices.Equal(handled, []byte{1, 2}) || traces != 2 {
		t.Errorf("handled %v, with %d traces", handled, traces)
	}
}
