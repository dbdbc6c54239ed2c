package main

import "charms/server"

type acmeFlags struct {
	On        bool   `name:"acme" help:"Get a certificate for --public-name, and renew it. This accepts the authority's terms. Port 80 or 443 must lead here."`
	Email     string `name:"acme-email" placeholder:"ADDRESS" help:"Where the authority may send notices."`
	Directory string `name:"acme-directory" placeholder:"URL" default:"https://acme-v02.api.letsencrypt.org/directory" help:"The authority (default: Let's Encrypt)."`
	Roots     string `name:"acme-roots" placeholder:"FILE" file:"" help:"PEM roots by which to trust a private authority (default: the system's)."`
	HTTPPort  uint16 `name:"acme-http-port" placeholder:"80" help:"The port at which the internet's port 80 arrives."`
}

func (f acmeFlags) config() server.ACME {
	if !f.On {
		return server.ACME{}
	}
	return server.ACME{Directory: f.Directory, Email: f.Email, RootsFile: f.Roots, HTTPPort: f.HTTPPort}
}
