package peer

import (
	"log/slog"
	"net/netip"
	"time"

	"charms/internal/netio"
	"charms/protocol"
)

// Config sets up a peer. Only StateDir is needed, and Join the first time.
type Config struct {
	// Role is protocol.RoleRelayer, RoleHost (the default) or RoleLastResort.
	Role protocol.NodeRole
	// Join is an invite URL.
	Join string
	// StateDir keeps the node's identity and measurements.
	StateDir string
	// Name is the node's name; the machine's by default.
	Name string

	// Sources are what a relayer publishes.
	Sources []Source
	// Interface is where multicast arrives; it is searched for by default.
	Interface string

	// Stream is received from the start, and goes to Out and SDPOut. Without
	// it a host subscribes when a player asks, and a relayer's Out takes its
	// first source.
	Stream protocol.StreamName
	// Out is rtp://IP:PORT, or udp://IP:PORT for bare TS. It may also be a
	// server to push to: srt://HOST:PORT or rtmp://HOST/APP/KEY.
	Out string
	// OutDelay, if set, has each packet sent to Out that long after it would have come by the quickest way.
	OutDelay time.Duration
	// OutInterface and OutTTL apply when Out is a multicast group.
	OutInterface string
	OutTTL       int
	// SDPOut is a file that describes Out.
	SDPOut string
	// RTSP and HTTP are where players are served.
	RTSP, HTTP Listen
	// ServeLAN opens RTSP and HTTP to the LAN, and has the portal send visitors here.
	ServeLAN bool

	// Keep is the most bytes of recordings kept in StateDir; 0 keeps none.
	Keep int64

	// Latency is the longest wait for a missing packet: 1 s by default, and at most 8 s.
	Latency time.Duration
	// NoRelay keeps a host from feeding others.
	NoRelay bool
	// NoBrowsers refuses the browsers that the server would send, as NoRelay does too.
	NoBrowsers bool
	// MaxHosts is the most hosts fed at once; 0 leaves it to the uplink.
	MaxHosts int
	// Uplink stands in for the measurement.
	Uplink protocol.Rate
	// MaxProbeRate caps bandwidth probes below the server's own cap.
	MaxProbeRate protocol.Rate

	// UDPPort is the first of five consecutive ports; 0 takes any.
	UDPPort uint16
	// NoPortSearch forbids port searches.
	NoPortSearch bool
	// MapPorts asks the router to let the five ports in, by PCP, NAT-PMP or UPnP.
	MapPorts bool
	// STUN is an outside STUN server, host:port, to classify the NAT with.
	STUN string
	// SystemRoots also accepts a server certificate that the system trusts.
	SystemRoots bool
	// Proxy is the HTTP proxy on the way to the server, as [USER:PASSWORD@]HOST:PORT
	// or a URL, or "off". By default it is HTTPS_PROXY.
	Proxy string

	// Log is slog.Default() if nil.
	Log *slog.Logger
	// Network replaces the system's in this module's tests and demo. Others leave it nil.
	Network netio.Network
}

// Source is one input of a relayer.
type Source struct {
	// Location is an SDP file, or a udp://, rtp://, sap://, rtsp://, http://, srt:// or rtmp:// URL.
	Location string
	// Stream is the name to offer it under; the source suggests one by default.
	Stream protocol.StreamName
	// Programme is the number or name of the one programme to carry of an MPEG-TS multiplex; all by default.
	Programme string
}

// Listen says where a service listens. The zero value takes the usual port on
// loopback, or a free one where that is taken.
type Listen struct {
	// Addr is an address that must be had.
	Addr netip.AddrPort
	// Off turns the service off.
	Off bool
}
