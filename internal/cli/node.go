package cli

import (
	"fmt"

	"charms/internal/control"
	"charms/internal/statedir"
	"charms/protocol"
)

// Node holds the flags of every command that joins a server.
type Node struct {
	Join        string `placeholder:"URL" help:"Invite from the server's admin. Needed only the first time."`
	State       string `placeholder:"DIR" file:"" help:"Folder that keeps this node's identity (default: the user's state folder)."`
	Name        string `placeholder:"NAME" help:"Name that the admin sees (default: this machine's)."`
	SystemRoots bool   `help:"Also accept a server certificate that this system trusts, for networks that inspect TLS."`
	Proxy       string `placeholder:"URL" help:"Proxy on the way to the server: [USER:PASSWORD@]HOST:PORT, or off (default: HTTPS_PROXY)."`
}

// Check finds a bad invite or name before anything is started.
func (n Node) Check() error {
	if n.Join != "" {
		if _, err := protocol.ParseInvite(n.Join); err != nil {
			return fmt.Errorf("--join: %w", err)
		}
	}
	if n.Name != "" {
		if err := protocol.CheckNodeName(n.Name); err != nil {
			return fmt.Errorf("--name: %w", err)
		}
	}
	return control.CheckProxy(n.Proxy)
}

// Folder returns the folder given by a flag or, without one, the usual one of that name.
func Folder(given, name string) (string, error) {
	if given != "" {
		return given, nil
	}
	return statedir.Default(name)
}
