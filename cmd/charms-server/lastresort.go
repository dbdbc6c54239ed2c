package main

import (
	"context"
	"path/filepath"
	"time"

	"charms/internal/cli"
	"charms/internal/logging"
	"charms/internal/when"
	"charms/peer"
	"charms/protocol"
	"charms/server"
)

// lastResortName names the node, and its folder within the server's.
const lastResortName = "last-resort"

type lastResortFlags struct {
	Off      bool      `name:"no-last-resort" help:"Never carry media through this server."`
	Uplink   cli.Rate  `name:"last-resort-uplink" default:"100M" help:"Cap on the bandwidth that it may use."`
	UDPPorts cli.Ports `name:"last-resort-udp-ports" placeholder:"FIRST-LAST" help:"Its five UDP ports, such as 3480-3484, for a firewall rule (default: any)."`
}

// run keeps an ordinary peer running beside the server until ctx ends. Its
// failures never stop the server.
func (f lastResortFlags) run(ctx context.Context, invite string, beside server.Config) {
	log := beside.Log.With("node", lastResortName)
	config := peer.Config{
		Role:     protocol.RoleLastResort,
		Join:     invite,
		StateDir: filepath.Join(beside.Data, lastResortName),
		Name:     lastResortName,
		RTSP:     peer.Listen{Off: true},
		HTTP:     peer.Listen{Off: true},
		Uplink:   protocol.Rate(f.Uplink),
		UDPPort:  uint16(f.UDPPorts),
		Log:      logging.Quiet(log),
		Network:  beside.Network,
	}
	// What stops it, such as a busy port, takes a person to mend: ask ever less often.
	const longestPause = 5 * time.Minute
	for pause := time.Second; ; pause = min(2*pause, longestPause) {
		err := peer.Run(ctx, config)
		if ctx.Err() != nil {
			return
		}
		log.Warn("the last resort has stopped, so hosts that can reach no relayer must wait", "cause", err, "retry", pause)
		if when.Sleep(ctx, pause) != nil {
			return
		}
	}
}
