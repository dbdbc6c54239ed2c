//go:build !unix

package testenv

import "os/exec"

// Unprivileged changes nothing on a system without root.
func Unprivileged(cmd *exec.Cmd) *exec.Cmd { return cmd }
