package main

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"charms/internal/cli"
	"charms/protocol"
	"charms/server"
)

type serveCommand struct {
	Data      string        `placeholder:"DIR" file:"" group:"Data:" help:"Folder of the database, the key and the admin token (default: the user's state folder)."`
	DB        string        `name:"db" placeholder:"URL" group:"Data:" help:"postgres:// URL of a database that several servers share (default: charms.db in --data)."`
	Retention time.Duration `placeholder:"720h" group:"Data:" help:"How long history is kept (default: 30 days)."`

	PublicIP    []netip.Addr `name:"public-ip" placeholder:"IP" group:"Addresses:" help:"Address at which peers reach this server (default: the interfaces'). With two, peers can classify their NAT in full."`
	PublicName  []string     `placeholder:"HOST[:PORT]" group:"Addresses:" help:"Further host name for invites to carry."`
	Bind        netip.Addr   `placeholder:"IP" group:"Addresses:" help:"The one address to listen on (default: all)."`
	Port        uint16       `placeholder:"7443" group:"Addresses:" help:"TCP port for peers and the portal, over TLS."`
	STUNPort    uint16       `name:"stun-port" placeholder:"3478" group:"Addresses:" help:"UDP port for STUN and uplink probes."`
	AltSTUNPort uint16       `name:"alt-stun-port" placeholder:"3479" group:"Addresses:" help:"Second UDP port for STUN (default: the one above --stun-port)."`

	PortalPort    uint16 `placeholder:"7480" group:"Portal:" help:"Port of the portal in plain HTTP, on loopback (default: 7480, or a free one)."`
	NoPlainPortal bool   `group:"Portal:" help:"Serve the portal over TLS only."`
	TLSCert       string `name:"tls-cert" placeholder:"FILE" file:"" group:"Portal:" help:"An ordinary certificate, for browsers and for networks that inspect TLS."`
	TLSKey        string `name:"tls-key" placeholder:"FILE" file:"" group:"Portal:" help:"The key of --tls-cert."`

	ACME acmeFlags `embed:"" group:"A certificate that browsers trust:"`

	UplinkShare  float64  `default:"0.8" group:"Matching:" help:"Part of a node's uplink that its hosts may take."`
	MaxProbeRate cli.Rate `placeholder:"100M" group:"Matching:" help:"Fastest that an uplink probe may send."`
	ProbeSlots   uint16   `placeholder:"2" group:"Matching:" help:"Probes that one bandwidth server takes at once."`

	LastResort lastResortFlags `embed:"" group:"Last resort, for hosts that can reach no relayer:"`
}

func (c *serveCommand) Validate() error {
	switch {
	case !(c.UplinkShare > 0 && c.UplinkShare <= 1):
		return errors.New("--uplink-share must be above 0 and at most 1, such as 0.8")
	case c.Retention < 0:
		return errors.New("--retention must be a time such as 720h")
	case (c.TLSCert == "") != (c.TLSKey == ""):
		return errors.New("--tls-cert and --tls-key go together: give both")
	}
	return nil
}

func (c *serveCommand) config(log *slog.Logger) (server.Config, error) {
	data, err := cli.Folder(c.Data, programName)
	return server.Config{
		Data:          data,
		DB:            c.DB,
		Retention:     c.Retention,
		PublicIPs:     c.PublicIP,
		Names:         c.PublicName,
		Bind:          c.Bind,
		Port:          c.Port,
		STUNPort:      c.STUNPort,
		AltSTUNPort:   c.AltSTUNPort,
		PortalPort:    c.PortalPort,
		NoPlainPortal: c.NoPlainPortal,
		CertFile:      c.TLSCert,
		KeyFile:       c.TLSKey,
		ACME:          c.ACME.config(),
		UplinkShare:   c.UplinkShare,
		MaxProbeRate:  protocol.Rate(c.MaxProbeRate),
		ProbeSlots:    int(c.ProbeSlots),
		NoLastResort:  c.LastResort.Off,
		Log:           log,
	}, err
}

func (c *serveCommand) Run(ctx context.Context, log *slog.Logger) error {
	config, err := c.config(log)
	if err != nil {
		return err
	}
	return c.serve(ctx, config)
}

// serve runs the server, and the last resort for as long.
func (c *serveCommand) serve(ctx context.Context, config server.Config) error {
	var beside sync.WaitGroup
	defer beside.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()

	stopLastResort := func() {}
	startLastResort := func(info server.Info) {
		stopLastResort()
		beside.Wait() // for its folder
		var life context.Context
		if life, stopLastResort = context.WithCancel(ctx); info.LastResort != "" {
			beside.Go(func() { c.LastResort.run(life, info.LastResort, config) })
		}
	}
	config.Ready, config.Moved = startLastResort, startLastResort
	return server.Run(ctx, config)
}
