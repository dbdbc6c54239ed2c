//go:build unix

package testenv

import (
	"os"
	"os/exec"
	"syscall"
)

// Unprivileged has a command run as nobody if the test runs as root, which VLC and Squid refuse to be.
func Unprivileged(cmd *exec.Cmd) *exec.Cmd {
	const nobody = 65534
	if os.Geteuid() == 0 {
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
		cmd.Dir = os.TempDir()
	}
	return cmd
}
