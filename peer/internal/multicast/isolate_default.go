//go:build unix && !linux

package multicast

import "net"

// isolate has nothing to do: these systems give a socket only what it has joined.
func isolate(int, int, net.Interface) {}
