package server

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"charms/internal/statedir"
	"charms/protocol"
)

const (
	probeFile = "probe.json"
	// probeFileVersion rises when an older program could no longer use the file.
	probeFileVersion = 1
)

// probeIdentity is what a bandwidth server remembers.
type probeIdentity struct {
	Version     int                  `json:"version"`
	Servers     []string             `json:"servers"`
	Fingerprint protocol.Fingerprint `json:"fingerprint"`
	Cookie      protocol.Secret      `json:"cookie"`
}

// loadProbeIdentity joins what was saved with an invite, if one is given, and returns that invite's secret.
func loadProbeIdentity(dir, join string) (probeIdentity, protocol.Secret, error) {
	path, id := filepath.Join(dir, probeFile), probeIdentity{}
	data, err := os.ReadFile(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return id, "", err
	case json.Unmarshal(data, &id) != nil && id.Version <= probeFileVersion:
		return id, "", fmt.Errorf("%s is damaged: move it away, and join again with --join", path)
	case id.Version > probeFileVersion:
		return id, "", fmt.Errorf("%s was written by a newer version of CHARMS: upgrade this one", path)
	}
	if join == "" {
		if id.Cookie == "" {
			return id, "", errors.New(`this bandwidth server has not joined yet: give --join an invite from "charms-server invite --role probe"`)
		}
		return id, "", nil
	}
	invite, err := protocol.ParseInvite(join)
	if err != nil {
		return id, "", err
	}
	if invite.Fingerprint != id.Fingerprint {
		id = probeIdentity{Fingerprint: invite.Fingerprint} // one server's cookie is not shown to another
	}
	for _, server := range invite.Servers {
		if !slices.Contains(id.Servers, server) {
			id.Servers = append(id.Servers, server)
		}
	}
	return id, invite.Secret, nil
}

// welcomed takes in what a Welcome brings.
func (id *probeIdentity) welcomed(m *protocol.Welcome) {
	if m.Cookie != "" {
		id.Cookie = m.Cookie
	}
	if len(m.Servers) > 0 {
		id.Servers = m.Servers
	}
	id.Version = probeFileVersion
}

// save leaves a file that is up to date alone.
func (id *probeIdentity) save(dir string) error {
	path := filepath.Join(dir, probeFile)
	data, err := json.MarshalIndent(id, "", "  ")
	if saved, _ := os.ReadFile(path); err != nil || bytes.Equal(saved, data) {
		return err
	}
	return statedir.WriteFile(path, data)
}
