// Package state keeps a peer's identity and measurements across restarts, as
// one JSON file in its state folder.
package state

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"charms/internal/control"
	"charms/internal/statedir"
	"charms/protocol"
)

const (
	fileName = "state.json"
	// version rises when an older program could no longer use the file, or would lose part of it.
	version = 1
	// maxSize is far above any real file.
	maxSize = 1 << 20
)

// Why a state file is refused. Either way it is left as it is.
var (
	ErrDamaged = errors.New("is damaged")
	ErrNewer   = errors.New("was written by a newer version of CHARMS")
)

// State is what a peer remembers. It is zero until the peer has joined.
type State struct {
	// Servers holds host:port.
	Servers     []string             `json:"servers,omitempty"`
	Fingerprint protocol.Fingerprint `json:"fingerprint,omitzero"`
	Cookie      protocol.Secret      `json:"cookie,omitempty"`
	Node        protocol.NodeID      `json:"node,omitempty"`
	Name        string               `json:"name,omitempty"`
	// Uplink is the last measurement, taken at Measured.
	Uplink   protocol.Rate `json:"uplink_bps,omitempty"`
	Measured time.Time     `json:"measured,omitzero"`
}

type file struct {
	Version int `json:"version"`
	State
}

// Folder is a state folder that this program alone is using.
type Folder struct {
	path  string
	lock  *statedir.Lock
	first control.FirstJoin
}

// Open creates and locks the folder, and returns what was last saved in it.
func Open(dir string) (*Folder, State, error) {
	lock, err := statedir.Acquire(dir)
	if err != nil {
		return nil, State{}, err
	}
	folder := &Folder{path: filepath.Join(dir, fileName), lock: lock, first: control.FirstJoin{Dir: dir}}
	saved, err := folder.read()
	if err != nil {
		_ = lock.Close()
		return nil, State{}, err
	}
	return folder, saved, nil
}

func (f *Folder) read() (State, error) {
	source, err := os.Open(f.path)
	if errors.Is(err, fs.ErrNotExist) {
		return State{}, nil
	}
	var data []byte
	if err == nil {
		defer source.Close()
		data, err = io.ReadAll(io.LimitReader(source, maxSize))
	}
	if err != nil {
		return State{}, fmt.Errorf("cannot read this node's state: %w", err)
	}
	saved, err := decode(data)
	if err != nil {
		return State{}, fmt.Errorf("%s %w", f.path, err)
	}
	return saved, nil
}

func decode(data []byte) (State, error) {
	damaged := func(cause error) (State, error) {
		return State{}, fmt.Errorf("%w (%w): restore it from a backup, or move it away and join again with an invite",
			ErrDamaged, cause)
	}
	// The version is read first, since a newer file may differ in any other way.
	var head struct {
		Version int `json:"version"`
	}
	if err := json.Unmarshal(data, &head); err != nil {
		return damaged(err)
	}
	if head.Version > version {
		return State{}, fmt.Errorf("%w: update this program, or give it another --state folder", ErrNewer)
	}
	var saved file
	switch err := json.Unmarshal(data, &saved); {
	case err != nil:
		return damaged(err)
	case saved.Version < 1:
		return damaged(errors.New("it names no version"))
	case saved.Cookie != "" && (len(saved.Servers) == 0 || saved.Fingerprint == protocol.Fingerprint{}):
		return damaged(errors.New("it lacks the server's address or fingerprint"))
	}
	return saved.State, nil
}

// Save waits for the disk. If it fails, what was saved before is still there.
func (f *Folder) Save(s State) error {
	data, err := json.MarshalIndent(file{version, s}, "", "  ")
	if err != nil {
		return fmt.Errorf("cannot save %s: %w", f.path, err)
	}
	if err = statedir.WriteFile(f.path, append(data, '\n')); err == nil && s.Cookie != "" {
		f.first.Done()
	}
	return err
}

// FirstCookie is what a peer shows a server that has given it no cookie yet.
func (f *Folder) FirstCookie(server protocol.Fingerprint) protocol.Secret {
	return f.first.Cookie(server)
}

// Close lets another program use the folder.
func (f *Folder) Close() error { return f.lock.Close() }
