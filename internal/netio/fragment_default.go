//go:build !linux && !darwin && !windows

package netio

// setFragment leaves the system's own choice in force.
func setFragment(uintptr, bool) {}
