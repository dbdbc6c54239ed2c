package out

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"strings"

	"charms/internal/netio"
)

// target is where an output goes, and in which form.
type target struct {
	to   netip.AddrPort
	bare bool // TS without RTP
}

func parseTarget(url string) (target, error) {
	refuse := func(why string) (target, error) {
		return target{}, fmt.Errorf("cannot use the output %q: %s", url, why)
	}
	scheme, rest, _ := strings.Cut(strings.TrimSpace(url), "://")
	if scheme = strings.ToLower(scheme); scheme != "rtp" && scheme != "udp" {
		return target{}, errors.New("cannot use the output: write it as rtp://127.0.0.1:6004, as udp://239.1.1.1:1234 for bare MPEG-TS, " +
			"or as srt://HOST:PORT or rtmp://HOST/APP/KEY for a server") // which may hold a key, and so is not repeated
	}
	rest = strings.TrimSuffix(strings.TrimPrefix(rest, "@"), "/") // VLC writes an @ before a group
	if port, ok := strings.CutPrefix(rest, "localhost:"); ok {
		rest = "127.0.0.1:" + port
	}
	to, err := netip.ParseAddrPort(rest)
	t := target{netip.AddrPortFrom(to.Addr().Unmap(), to.Port()), scheme == "udp"}
	switch {
	case strings.Contains(rest, "?"):
		return refuse("it takes no options after the port; the TTL and the interface have flags of their own")
	case err != nil:
		return refuse("it needs an IP address and a port, as in 192.168.1.20:6004 or [::1]:6004")
	case t.to.Addr().IsUnspecified():
		return refuse("give the player's address, or 127.0.0.1 for this machine")
	case to.Port() == 0:
		return refuse("give the port that the player listens on, such as 6004")
	case !t.bare && to.Port() == math.MaxUint16:
		return refuse("RTCP needs the port above, so take a lower one")
	}
	return t, nil
}

// freeTarget finds ports on loopback on which a player can listen to four tracks.
func freeTarget(network netio.Network) (target, error) {
	const usual, span, tries = 6004, 8, 100
	loopback := netip.AddrFrom4([4]byte{127, 0, 0, 1})
	free := 0
	for port := uint16(usual); port < usual+span*tries; port++ {
		if (port-usual)%span == 0 {
			free = 0
		}
		if conn, err := network.ListenUDP(netip.AddrPortFrom(loopback, port), netio.Options{}); err == nil {
			_ = conn.Close()
			free++
		}
		if free == span {
			return target{to: netip.AddrPortFrom(loopback, port+1-span)}, nil
		}
	}
	return target{}, errors.New("found no free UDP ports on loopback for the SDP file's player: name some with --out")
}

// portsFor returns how many ports a number of tracks takes, as far as there are any.
func (t target) portsFor(tracks int) int {
	if t.bare {
		return 1
	}
	return min(2*tracks, math.MaxUint16+1-int(t.to.Port()))
}

func (t target) port(offset int) netip.AddrPort {
	return netip.AddrPortFrom(t.to.Addr(), t.to.Port()+uint16(offset))
}
