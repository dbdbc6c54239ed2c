package out

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"charms/peer/internal/sdp"
	"charms/protocol"
)

// checkFile finds out at the start whether the SDP file can be written later.
func checkFile(path string) error {
	if path == "" {
		return nil
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("cannot write the SDP to %s, which is not an ordinary file: give a name such as lecture.sdp", path)
	}
	draft, err := newDraft(path)
	if err != nil {
		if cause, ok := errors.AsType[*fs.PathError](err); ok {
			err = cause.Err
		}
		return fmt.Errorf("cannot write the SDP file %s (%w): check that its folder exists and may be written to", path, err)
	}
	return errors.Join(draft.Close(), os.Remove(draft.Name()))
}

func newDraft(path string) (*os.File, error) {
	return os.CreateTemp(filepath.Dir(path), ".sdp-*")
}

// describe writes the SDP file, if one is wanted, and reports whether it is now true.
func (o *Output) describe(media protocol.Media) bool {
	if o.sdpFile == "" {
		return true
	}
	text := sdp.Write(media, o.to, o.ttl)
	if o.bare {
		text = fmt.Appendf(sdp.Write(protocol.Media{Title: media.Title}, o.to, o.ttl), "m=video %d udp mpeg\r\n", o.to.Port())
	}
	if err := replaceFile(o.sdpFile, text); err != nil {
		o.complain("cannot write the SDP file; trying again", err)
		return false
	}
	o.log.Info("wrote the SDP file: open it in a player", "file", o.sdpFile)
	return true
}

// replaceFile makes a file appear whole.
func replaceFile(path string, content []byte) error {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	draft, err := newDraft(path)
	if err != nil {
		return err
	}
	_, err = draft.Write(content)
	_ = draft.Chmod(0o644) // for a player under another user, where the file system has modes
	if err = errors.Join(err, draft.Close()); err == nil {
		err = os.Rename(draft.Name(), path)
	}
	if err != nil {
		_ = os.Remove(draft.Name())
	}
	return err
}
