package sequence

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"iter"
	"strings"

	"charms/peer/internal/mpeg"
	"charms/peer/internal/sdp"
)

// maxSetBytes is many times what encoders send, and fits on an SDP line.
const maxSetBytes = 2048

// parameterSets is a list of units, each as role(1) size(2) bytes. One flat
// buffer lets the sets before every keyframe be compared without allocating.
type parameterSets []byte

func (s parameterSets) of(role mpeg.Role) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for rest := s; len(rest) > 0; {
			end := 3 + int(binary.BigEndian.Uint16(rest[1:]))
			if mpeg.Role(rest[0]) == role && !yield(rest[3:end]) {
				return
			}
			rest = rest[end:]
		}
	}
}

// has reports whether s holds this unit, or with nil any unit, in a role.
func (s parameterSets) has(role mpeg.Role, unit []byte) bool {
	for known := range s.of(role) {
		if unit == nil || bytes.Equal(known, unit) {
			return true
		}
	}
	return false
}

func (s parameterSets) encode(roles ...mpeg.Role) string {
	var units []string
	for _, role := range roles {
		for unit := range s.of(role) {
			units = append(units, base64.StdEncoding.EncodeToString(unit))
		}
	}
	return strings.Join(units, ",")
}

// apply writes the sets into a format's parameters.
func (s parameterSets) apply(params string, h265 bool) string {
	if !h265 {
		return sdp.SetParam(params, "sprop-parameter-sets", s.encode(mpeg.RoleSPS, mpeg.RolePPS))
	}
	if s.has(mpeg.RoleVPS, nil) {
		params = sdp.SetParam(params, "sprop-vps", s.encode(mpeg.RoleVPS))
	}
	return sdp.SetParam(sdp.SetParam(params, "sprop-sps", s.encode(mpeg.RoleSPS)), "sprop-pps", s.encode(mpeg.RolePPS))
}

// setCollector gathers the parameter sets that come before a picture. Only a
// group with both an SPS and a PPS counts: some encoders change their PPS with
// every picture, and a description must not change that often.
type setCollector struct {
	group, latest parameterSets
	unread        bool
}

func (c *setCollector) add(role mpeg.Role, unit []byte) {
	if len(c.group)+len(unit) > maxSetBytes || c.group.has(role, unit) {
		return
	}
	c.group = binary.BigEndian.AppendUint16(append(c.group, byte(role)), uint16(len(unit)))
	c.group = append(c.group, unit...)
}

func (c *setCollector) endGroup() {
	if c.group.has(mpeg.RoleSPS, nil) && c.group.has(mpeg.RolePPS, nil) && !bytes.Equal(c.group, c.latest) {
		c.group, c.latest, c.unread = c.latest, c.group, true
	}
	c.forget()
}

func (c *setCollector) forget() { c.group = c.group[:0] }

// fresh returns the latest sets once, and otherwise nil.
func (c *setCollector) fresh() parameterSets {
	if !c.unread {
		return nil
	}
	c.unread = false
	return c.latest
}
