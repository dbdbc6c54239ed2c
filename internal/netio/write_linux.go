package netio

import (
	"encoding/binary"
	"math"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// writeBatch is the messages of one sendmmsg. More would gain nothing, and
	// the garbage collector cannot stop a thread during the call.
	writeBatch = 64
	// The kernel's limits for one run.
	maxSegments = 64
	maxRun      = 65507
	// gsoRest is how long GSO stays off after a refusal. The route may move to
	// another device by then.
	gsoRest = time.Minute
	never   = math.MaxInt64
)

// message is one entry of a sendmmsg.
type message struct {
	data    []byte
	to      netip.AddrPort
	from    netip.Addr // the route chooses if zero
	segment int        // not 0 for a run
	ttl     int
}

// An outbox gathers the messages of one call.
type outbox struct {
	conn      *batchConn
	headers   [writeBatch]mmsghdr
	envelopes [writeBatch]envelope
	messages  [writeBatch]message
	count     int
	err       error
	send      func(uintptr) // sendmmsg, bound once
}

var outboxes sync.Pool

func (c *batchConn) outbox() *outbox {
	o, ok := outboxes.Get().(*outbox)
	if !ok {
		o = new(outbox)
		o.send = o.sendmmsg
	}
	o.conn = c
	return o
}

func (c *batchConn) WriteBatch(batch []Datagram) error {
	from := c.gsoFrom.Load()
	gso := from == 0 || from <= int64(time.Since(c.opened))
	o := c.outbox()
	for i := range batch {
		d := &batch[i]
		to := unmap(d.Addr)
		m := message{to: to, from: c.sources.find(to)}
		step := d.Segment
		if gso && step > 0 {
			step *= max(1, min(maxSegments, maxRun/step))
		}
		for m.data = range (Datagram{Data: d.Data, Segment: step}).Segments() {
			m.segment = 0
			if d.Segment > 0 && len(m.data) > d.Segment {
				m.segment = d.Segment
			}
			o.add(m)
		}
	}
	return o.finish()
}

func (c *batchConn) WriteTTL(data []byte, to netip.AddrPort, ttl int) error {
	if err := checkTTL(ttl); err != nil {
		return err
	}
	o, to := c.outbox(), unmap(to)
	o.add(message{data: data, to: to, from: c.sources.find(to), ttl: ttl})
	return o.finish()
}

func (o *outbox) add(m message) {
	if addr := m.to.Addr(); !addr.IsValid() || addr.Is6() && !o.conn.v6 {
		o.fail(m, unix.EAFNOSUPPORT)
		return
	}
	o.encode(o.count, m)
	if o.count++; o.count == writeBatch {
		o.flush()
	}
}

func (o *outbox) encode(i int, m message) {
	e := &o.envelopes[i]
	var body []byte
	end := 0
	if m.segment > 0 {
		body, end = e.addControl(end, unix.SOL_UDP, unix.UDP_SEGMENT, 2)
		binary.NativeEndian.PutUint16(body, uint16(m.segment))
	}
	if m.ttl > 0 {
		if m.to.Addr().Is4() {
			body, end = e.addControl(end, unix.IPPROTO_IP, unix.IP_TTL, 4)
		} else {
			body, end = e.addControl(end, unix.IPPROTO_IPV6, unix.IPV6_HOPLIMIT, 4)
		}
		binary.NativeEndian.PutUint32(body, uint32(m.ttl))
	}
	switch {
	case m.from.Is4():
		body, end = e.addControl(end, unix.IPPROTO_IP, unix.IP_PKTINFO, unix.SizeofInet4Pktinfo)
		*(*[4]byte)(body[4:]) = m.from.As4()
	case m.from.Is6():
		body, end = e.addControl(end, unix.IPPROTO_IPV6, unix.IPV6_PKTINFO, unix.SizeofInet6Pktinfo)
		*(*[16]byte)(body) = m.from.As16()
	}
	e.attach(&o.headers[i], m.data, e.setName(m.to, o.conn.v6), end)
	o.messages[i] = m
}

func (o *outbox) flush() {
	if o.count > 0 && o.conn.socket.Control(o.send) != nil && o.err == nil {
		o.err = net.ErrClosed
	}
	for i := range o.count {
		o.messages[i].data, o.envelopes[i].iov.Base = nil, nil
	}
	o.count = 0
}

func (o *outbox) finish() error {
	o.flush()
	err := o.err
	o.conn, o.err = nil, nil
	outboxes.Put(o)
	return err
}

// sendmmsg sends all that it can. The kernel stops at a message that fails,
// and tells why only when that message is the first of a call.
func (o *outbox) sendmmsg(fd uintptr) {
	for i := 0; i < o.count; {
		n, errno := mmsg(unix.SYS_SENDMMSG, fd, o.headers[i:o.count])
		if errno == 0 {
			i += max(n, 1)
			continue
		}
		switch m := o.messages[i]; {
		case m.from.IsValid() && (errno == unix.EINVAL || errno == unix.ENETUNREACH || errno == unix.EADDRNOTAVAIL):
			// The machine may have lost that address.
			o.conn.sources.forget(m.to)
			m.from = netip.Addr{}
			o.encode(i, m)
			continue
		case m.segment > 0 && (errno == unix.EIO || errno == unix.EINVAL || errno == unix.EMSGSIZE || errno == unix.EOPNOTSUPP):
			// Segments that are too large fail singly as well, unless they may
			// be fragmented. Only a refusal of GSO itself turns it off.
			tooLarge := errno == unix.EMSGSIZE || errno == unix.EINVAL && o.conn.options.Fragment
			if o.sendSingly(fd, i) && !tooLarge {
				o.conn.gsoFrom.Store(int64(time.Since(o.conn.opened) + gsoRest))
			}
		default:
			o.fail(m, errno)
		}
		i++
	}
}

// sendSingly sends the run in slot i without GSO, and reports whether all went.
func (o *outbox) sendSingly(fd uintptr, i int) bool {
	m, all := o.messages[i], true
	run := Datagram{Data: m.data, Segment: m.segment}
	m.segment = 0
	for m.data = range run.Segments() {
		o.encode(i, m)
		if _, errno := mmsg(unix.SYS_SENDMMSG, fd, o.headers[i:i+1]); errno != 0 {
			o.fail(m, errno)
			all = false
		}
	}
	return all
}

func (o *outbox) fail(m message, errno unix.Errno) {
	if o.err == nil {
		o.err = &net.OpError{Op: "write", Net: "udp", Addr: net.UDPAddrFromAddrPort(m.to), Err: os.NewSyscallError("sendmmsg", errno)}
	}
}
