package mesh

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"charms/nat"
)

// This file asks an outside STUN server what a server with one address cannot tell.

const (
	defaultSTUNPort = "3478"
	// resolveTime lets a resolver try twice.
	resolveTime = 5 * time.Second
	// outsideSockets is the least that a classification needs.
	outsideSockets = 2
)

// askOutside starts the outside round, and reports whether there is one.
func (m *Mesh) askOutside(now time.Time) bool {
	d := &m.discovery
	own := d.known[ipv4]
	if m.cfg.OutsideSTUN == "" || !own.Answered || own.Mapping != nat.Unknown && own.Filtering != nat.Unknown {
		return false
	}
	r := &round{kind: outsideRound, began: now, sockets: m.sockets}
	d.round = r
	m.workers.Go(func() {
		server, err := m.resolveOutside()
		m.post(func(now time.Time) {
			if d.round != r {
				return
			}
			if err == nil && !m.allows(server) {
				err = errors.New("this peer may not send to " + server.String())
			}
			if err != nil {
				m.cfg.Log.Warn("cannot use the outside STUN server", "server", m.cfg.OutsideSTUN, "error", err)
				m.endRound()
				m.finishClassification()
			} else {
				m.addSurvey(server, outsideSockets)
			}
			m.advanceDiscovery(now)
		})
	})
	return true
}

func (m *Mesh) resolveOutside() (netip.AddrPort, error) {
	name := strings.TrimPrefix(m.cfg.OutsideSTUN, "stun:")
	host, portText, err := net.SplitHostPort(name)
	if err != nil {
		host, portText = name, defaultSTUNPort
	}
	port, err := strconv.ParseUint(portText, 10, 16)
	if err != nil {
		return netip.AddrPort{}, errors.New("its port is not a number up to 65535")
	}
	addr, err := netip.ParseAddr(host)
	if err != nil {
		if addr, err = m.lookUp(host); err != nil {
			return netip.AddrPort{}, err
		}
	}
	if !addr.Unmap().Is4() {
		return netip.AddrPort{}, errors.New("it must have an IPv4 address")
	}
	return netip.AddrPortFrom(addr.Unmap(), uint16(port)), nil
}

func (m *Mesh) lookUp(host string) (netip.Addr, error) {
	if m.cfg.Loopback {
		return netip.Addr{}, errors.New("a peer whose server is on loopback looks up no names")
	}
	ctx, cancel := context.WithTimeout(m.life, resolveTime)
	defer cancel()
	found, err := net.DefaultResolver.LookupNetIP(ctx, "ip4", host)
	if err != nil {
		return netip.Addr{}, err
	}
	return found[0], nil
}

func (m *Mesh) judgeOutsideRound(found [families]nat.Classification, done bool) {
	if done && len(m.discovery.round.surveys) > 0 {
		own, outside := &m.discovery.known[ipv4], found[ipv4]
		if !outside.Answered {
			m.cfg.Log.Warn("the outside STUN server does not answer", "server", m.cfg.OutsideSTUN)
		}
		if own.Mapping == nat.Unknown {
			own.Mapping = outside.Mapping
		}
		if own.Filtering == nat.Unknown {
			own.Filtering = outside.Filtering
		}
		m.endRound()
		defer m.finishClassification()
	}
	m.publish()
}
