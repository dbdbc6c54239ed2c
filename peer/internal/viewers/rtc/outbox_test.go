package rtc

import (
	"bytes"
	"net/netip"
	"reflect"
	"testing"

	"charms/internal/netio"
)

// notingSocket keeps each packet that it is given, and counts the runs.
type notingSocket struct {
	netio.PacketConn
	packets []netio.Datagram
	runs    int
}

func (s *notingSocket) WriteBatch(batch []netio.Datagram) error {
	for _, run := range batch {
		s.runs++
		for packet := range run.Segments() {
			s.packets = append(s.packets, netio.Datagram{Data: bytes.Clone(packet), Addr: run.Addr})
		}
	}
	return nil
}

func TestPacketsLeaveInRunsAndUnchanged(t *testing.T) {
	a, b := netip.MustParseAddrPort("192.0.2.1:5000"), netip.MustParseAddrPort("192.0.2.2:5000")
	socket := new(notingSocket)
	o := newOutbox(socket)
	var want []netio.Datagram
	add := func(to netip.AddrPort, sizes ...int) {
		for _, size := range sizes {
			packet := bytes.Repeat([]byte{byte(len(want))}, size)
			want = append(want, netio.Datagram{Data: packet, Addr: to})
			o.add(packet, to)
		}
	}
	add(a, 1200, 1200, 700, 700, 1200) // three runs
	add(b, 1200)
	for range outboxSize / 1200 { // which overflows once
		add(b, 1200)
	}
	if o.flush(); !reflect.DeepEqual(socket.packets, want) || socket.runs != 5 {
		t.Errorf("%d packets left in %d runs, of %d that were added", len(socket.packets), socket.runs, len(want))
	}
}
