package main

import (
	"errors"
	"log/slog"
	"net/netip"
	"time"

	"charms/internal/cli"
	"charms/peer"
	"charms/protocol"
)

// networkFlags are those of every command that looks at this site's network.
type networkFlags struct {
	UDPPorts     cli.Ports `name:"udp-ports" placeholder:"FIRST-LAST" help:"Five fixed UDP ports, such as 5000-5004, for a firewall rule (default: any)."`
	STUN         string    `name:"stun" placeholder:"HOST:PORT" help:"Outside STUN server to classify the NAT with (default: only the CHARMS server)."`
	NoPortSearch bool      `help:"Forbid port searches, which a firewall may take for a scan."`
	MapPorts     bool      `help:"Ask the router to let the five UDP ports in, by PCP, NAT-PMP or UPnP."`
	MaxProbeRate cli.Rate  `placeholder:"RATE" help:"Fastest that a bandwidth probe may send (default: the server's cap)."`
}

type nodeFlags struct {
	Node    cli.Node     `embed:"" group:"Joining:"`
	Network networkFlags `embed:"" group:"Network:"`
}

func (f nodeFlags) config(role protocol.NodeRole, log *slog.Logger) (peer.Config, error) {
	state, err := cli.Folder(f.Node.State, programName)
	return peer.Config{
		Role:         role,
		Join:         f.Node.Join,
		StateDir:     state,
		Name:         f.Node.Name,
		SystemRoots:  f.Node.SystemRoots,
		Proxy:        f.Node.Proxy,
		MapPorts:     f.Network.MapPorts,
		UDPPort:      uint16(f.Network.UDPPorts),
		STUN:         f.Network.STUN,
		NoPortSearch: f.Network.NoPortSearch,
		MaxProbeRate: protocol.Rate(f.Network.MaxProbeRate),
		Log:          log,
	}, err
}

type relayFlags struct {
	Uplink     cli.Rate `placeholder:"RATE" help:"This site's upload speed, such as 50M or 10G (default: measured)."`
	MaxHosts   uint16   `placeholder:"N" help:"Most hosts fed at once; idle backups do not count (default: what the uplink allows)."`
	NoBrowsers bool     `help:"Serve none of the browsers that watch by a viewer's link."`
}

func (f relayFlags) apply(config *peer.Config) {
	config.Uplink, config.MaxHosts = protocol.Rate(f.Uplink), int(f.MaxHosts)
	config.NoBrowsers = f.NoBrowsers
}

type keepFlags struct {
	Keep cli.Size `default:"2G" group:"Recording:" help:"Disk space for recordings, of which the oldest go first; 0 keeps none."`
}

type playFlags struct {
	Out          string        `placeholder:"URL" help:"Send the stream to rtp://IP:PORT (track i to PORT+2i, its RTCP one above), or bare TS to udp://IP:PORT. IP may be a multicast group. srt://HOST:PORT and rtmp://HOST/APP/KEY feed a media server."`
	OutDelay     time.Duration `placeholder:"TIME" help:"Send each packet to --out this long, such as 400ms, after it would have come by the quickest way. That keeps the source's pace, for set-top boxes and modulators."`
	OutInterface string        `placeholder:"IF" help:"Interface for a multicast --out."`
	OutTTL       uint8         `name:"out-ttl" placeholder:"N" help:"Hop limit for a multicast --out."`
	SDPOut       string        `name:"sdp-out" placeholder:"FILE" file:"" help:"Write an SDP file that describes --out, for a player to open."`
	RTSP         cli.Listen    `name:"rtsp" placeholder:"ADDR" help:"Where to serve RTSP: a port, IP:PORT or off (default: 127.0.0.1:8554, or a free port)."`
	HTTP         cli.Listen    `name:"http" placeholder:"ADDR" help:"Where to serve the page for browsers: a port, IP:PORT or off (default: loopback)."`
	ServeLAN     bool          `name:"serve-lan" help:"Open RTSP and the page to the local network, and have the portal send its visitors here."`
	Latency      time.Duration `default:"1s" help:"Longest wait for a missing packet. With none missing there is no wait."`
}

func (f playFlags) check() error {
	if f.Latency <= 0 {
		return errors.New("--latency must be above zero, such as 200ms or 1s")
	}
	return nil
}

func (f playFlags) apply(config *peer.Config) {
	ip := netip.AddrFrom4([4]byte{127, 0, 0, 1})
	if f.ServeLAN {
		ip = netip.IPv4Unspecified()
	}
	config.Out, config.OutInterface, config.OutTTL, config.SDPOut = f.Out, f.OutInterface, int(f.OutTTL), f.SDPOut
	config.OutDelay = f.OutDelay
	config.RTSP = peer.Listen{Addr: f.RTSP.At(ip), Off: f.RTSP.Off}
	config.HTTP = peer.Listen{Addr: f.HTTP.At(ip), Off: f.HTTP.Off}
	config.ServeLAN, config.Latency = f.ServeLAN, f.Latency
}

// checkStreams passes empty names, which stand for a default.
func checkStreams(names ...protocol.StreamName) error {
	for _, name := range names {
		if err := name.Check(); name != "" && err != nil {
			return err
		}
	}
	return nil
}
