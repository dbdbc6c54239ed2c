package netio

import (
	"encoding/binary"
	"net"
	"net/netip"
	"strconv"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// mmsghdr is the kernel's struct of that name.
type mmsghdr struct {
	unix.Msghdr
	length uint32
}

// envelope is what an mmsghdr points to, besides the data.
type envelope struct {
	iov unix.Iovec
	// control has room for a timestamp, a drop count, a segment size and the
	// packet information of both families. It follows iov to be aligned.
	control [192]byte
	name    [unix.SizeofSockaddrInet6]byte
}

func (e *envelope) attach(h *mmsghdr, data []byte, nameLen, controlLen int) {
	e.iov.Base = unsafe.SliceData(data)
	e.iov.SetLen(len(data))
	h.Msghdr = unix.Msghdr{Name: &e.name[0], Namelen: uint32(nameLen), Iov: &e.iov, Iovlen: 1, Control: &e.control[0]}
	h.SetControllen(controlLen)
}

// mmsg is sendmmsg or recvmmsg, without blocking.
func mmsg(trap, fd uintptr, headers []mmsghdr) (int, unix.Errno) {
	for {
		n, _, errno := unix.RawSyscall6(trap, fd, uintptr(unsafe.Pointer(&headers[0])), uintptr(len(headers)), unix.MSG_DONTWAIT, 0, 0)
		if errno != unix.EINTR {
			return int(n), errno
		}
	}
}

// setName writes a socket address and returns its length.
func (e *envelope) setName(to netip.AddrPort, v6 bool) int {
	clear(e.name[:])
	binary.BigEndian.PutUint16(e.name[2:], to.Port())
	if !v6 {
		binary.NativeEndian.PutUint16(e.name[:], unix.AF_INET)
		*(*[4]byte)(e.name[4:]) = to.Addr().As4()
		return unix.SizeofSockaddrInet4
	}
	binary.NativeEndian.PutUint16(e.name[:], unix.AF_INET6)
	*(*[16]byte)(e.name[8:]) = to.Addr().As16()
	if zone := to.Addr().Zone(); zone != "" {
		binary.NativeEndian.PutUint32(e.name[24:], zoneIndex(zone))
	}
	return unix.SizeofSockaddrInet6
}

func (e *envelope) addr() netip.AddrPort {
	port := binary.BigEndian.Uint16(e.name[2:])
	if binary.NativeEndian.Uint16(e.name[:]) == unix.AF_INET {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte(e.name[4:])), port)
	}
	addr := netip.AddrFrom16([16]byte(e.name[8:])).Unmap()
	if scope := binary.NativeEndian.Uint32(e.name[24:]); scope != 0 {
		addr = addr.WithZone(strconv.FormatUint(uint64(scope), 10))
	}
	return netip.AddrPortFrom(addr, port)
}

func zoneIndex(zone string) uint32 {
	if index, err := strconv.ParseUint(zone, 10, 32); err == nil {
		return uint32(index)
	}
	if ifi, err := net.InterfaceByName(zone); err == nil {
		return uint32(ifi.Index)
	}
	return 0
}

// addControl starts a control message at offset, and returns its zeroed body
// and the offset of the next.
func (e *envelope) addControl(offset int, level, kind int32, size int) ([]byte, int) {
	end := offset + unix.CmsgSpace(size)
	clear(e.control[offset:end])
	header := (*unix.Cmsghdr)(unsafe.Pointer(&e.control[offset]))
	header.Level, header.Type = level, kind
	header.SetLen(unix.CmsgLen(size))
	return e.control[offset+unix.CmsgLen(0) : end], end
}

// arrival is what the kernel says about a message that it delivers.
type arrival struct {
	segment  int
	unixNano int64
	drops    uint32 // since the socket was opened
	to       netip.Addr
}

func (e *envelope) arrival(length int) (a arrival) {
	for offset := 0; offset+unix.CmsgLen(0) <= length; {
		h := (*unix.Cmsghdr)(unsafe.Pointer(&e.control[offset]))
		size := int(h.Len) - unix.CmsgLen(0)
		if size < 4 || size > length-offset-unix.CmsgLen(0) {
			break
		}
		body := e.control[offset+unix.CmsgLen(0):][:size]
		switch {
		case h.Level == unix.SOL_UDP && h.Type == unix.UDP_GRO:
			a.segment = int(binary.NativeEndian.Uint32(body))
		case h.Level == unix.SOL_SOCKET && h.Type == unix.SO_RXQ_OVFL:
			a.drops = binary.NativeEndian.Uint32(body)
		case h.Level == unix.SOL_SOCKET && h.Type == unix.SO_TIMESTAMPNS && size == int(unsafe.Sizeof(unix.Timespec{})):
			a.unixNano = (*unix.Timespec)(unsafe.Pointer(&body[0])).Nano()
		case h.Level == unix.IPPROTO_IP && h.Type == unix.IP_PKTINFO && size == unix.SizeofInet4Pktinfo:
			if answerFrom := [4]byte(body[4:]); answerFrom == [4]byte(body[8:]) { // sent to us alone
				a.to = netip.AddrFrom4(answerFrom)
			}
		case h.Level == unix.IPPROTO_IPV6 && h.Type == unix.IPV6_PKTINFO && size == unix.SizeofInet6Pktinfo:
			if to := netip.AddrFrom16([16]byte(body)); !to.Is4In6() && !to.IsMulticast() {
				a.to = to
			}
		}
		offset += unix.CmsgSpace(size)
	}
	return a
}

// maxSources is well above the hosts of one relayer. A full table is emptied,
// and those in use come back with their next datagram.
const maxSources = 4096

// sources remembers which of the machine's addresses each remote end last sent
// to. Answers from any other would not pass that end's NAT.
type sources struct {
	mu    sync.Mutex
	local map[netip.AddrPort]netip.Addr
}

func (s *sources) note(remote netip.AddrPort, local netip.Addr) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.local[remote] == local {
		return
	}
	if s.local == nil || len(s.local) >= maxSources {
		s.local = map[netip.AddrPort]netip.Addr{}
	}
	s.local[remote] = local
}

func (s *sources) find(remote netip.AddrPort) netip.Addr {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.local[remote]
}

func (s *sources) forget(remote netip.AddrPort) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.local, remote)
}
