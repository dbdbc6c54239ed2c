// Package server runs a CHARMS server: it admits nodes, decides who feeds
// whom, answers STUN and uplink probes, and serves the portal.
//
// What a release has exported here keeps working in every later one. Structs
// may gain fields, so name the fields in a literal. A Network field is for this
// module's tests: leave it nil.
package server

import (
	"log/slog"
	"net/netip"
	"time"

	"charms/internal/netio"
	"charms/protocol"
)

// The usual ports of a server.
const (
	defaultPort       = 7443 // TCP: control, tunnels and the portal, over TLS
	defaultSTUNPort   = 3478 // UDP: STUN and uplink probes; STUN also takes the port above
	defaultPortalPort = 7480 // TCP: the portal in plain HTTP, on loopback
)

// Config sets up a server. Only Data is needed.
type Config struct {
	// Data is the folder of the database, the key and the admin token.
	Data string
	// DB is a postgres:// URL. Without it the database is Data/charms.db.
	DB string

	// Bind is the one address to listen on; by default, all. With a loopback
	// address the server uses loopback alone.
	Bind netip.Addr
	// Port is the TLS port, STUNPort and AltSTUNPort are the UDP ports, and
	// PortalPort is the plain one on loopback. 0 takes the usual port: 7443,
	// 3478, the one above STUNPort, and 7480 or, where that is taken, a free one.
	Port, STUNPort, AltSTUNPort, PortalPort uint16
	// AnyPorts has every port that is 0 take a free one instead.
	AnyPorts bool
	// NoPlainPortal turns the plain HTTP port off.
	NoPlainPortal bool
	// PublicIPs are the addresses at which peers reach the server; by default,
	// the interfaces'. They need not be local, as behind a one-to-one NAT. Two
	// local ones of a family let peers classify their NAT in full.
	PublicIPs []netip.Addr
	// Names are further host names, or host:port, that invites carry.
	Names []string
	// CertFile and KeyFile hold an ordinary certificate, for browsers and
	// proxies, and are read again when renewed. Peers go on trusting the server's own key.
	CertFile, KeyFile string
	// ACME gets such a certificate from an authority instead.
	ACME ACME

	// UplinkShare is the part of a node's uplink that its hosts may take; 0.8 by default.
	UplinkShare float64
	// MaxProbeRate caps uplink probes; 100 Mbit/s by default.
	MaxProbeRate protocol.Rate
	// ProbeSlots is how many probes one bandwidth server takes at once; 2 by default.
	ProbeSlots int
	// Retention is how long history is kept; 30 days by default.
	Retention time.Duration
	// NoLastResort keeps the server from making the last resort's invite.
	NoLastResort bool

	// Ready, if set, is called once, when the server listens.
	Ready func(Info)
	// Moved, if set, is called whenever the server listens anew, since the
	// machine's addresses have changed. The last resort then needs its new invite.
	Moved func(Info)
	// Log is slog.Default() if nil.
	Log *slog.Logger
	// Network replaces the system's in this module's tests.
	Network netio.Network
}

// Info describes a server that listens.
type Info struct {
	// Addr is the bound TLS address, and Portal the plain one, if any.
	Addr, Portal netip.AddrPort
	// Servers is every host:port that an invite carries.
	Servers []string
	// AdminToken signs an admin in.
	AdminToken protocol.Secret
	// LastResort is the invite URL for the peer that runs beside the server,
	// or empty with NoLastResort.
	LastResort string
	// Invite makes an invite URL for any number of nodes of a role.
	Invite func(role protocol.NodeRole) (string, error)
}
