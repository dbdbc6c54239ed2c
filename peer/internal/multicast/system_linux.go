package multicast

import (
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// prepare keeps a socket from hearing its group where only another socket has
// joined it. Old kernels refuse the options for IPv6, and hear a little more.
//
// It must not set SO_REUSEPORT: some kernels then give a group's packet to any
// one of the sockets that share the address, whichever interface that has joined on.
func prepare(fd, family int, ifi net.Interface) {
	if family == unix.AF_INET {
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_MULTICAST_ALL, 0)
		return
	}
	_ = unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_ALL, 0)
	// For IPv6 the kernel matches a membership whatever its interface.
	_ = unix.BindToDevice(fd, ifi.Name)
}

// BufferAdvice says how to get a receive buffer that rides out a stall of
// 300 ms at 20 Mbit/s. It is empty where the system grants one.
func BufferAdvice() string {
	fd, err := newSocket(unix.AF_INET)
	if err != nil {
		return ""
	}
	defer func() { _ = unix.Close(fd) }()
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, Buffer) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, Buffer)
	}
	size, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF)
	if err != nil {
		return ""
	}
	return adviceFor(size)
}

// adviceFor judges a buffer's size as the kernel reports it, which is twice what it was asked for.
func adviceFor(size int) string {
	// The stall is 570 datagrams, and drivers charge up to 4.4 kB for each.
	const needed = 570 * 4400
	if size >= needed {
		return ""
	}
	return fmt.Sprintf("the system allows a receive buffer of only %d kB, so a busy moment can lose packets of a fast stream: "+
		"run `sysctl -w net.core.rmem_max=%d` as root, and put the setting in /etc/sysctl.d to keep it", size>>10, Buffer)
}

// readCounters returns what the kernel has counted for one address family.
func readCounters(v4 bool) counters {
	if !v4 {
		table := readTable("snmp6")
		return counters{
			multicast: table["Ip6InMcastPkts"],
			delivered: table["Udp6InDatagrams"] + table["Icmp6InMsgs"],
			unwanted:  table["Udp6IgnoredMulti"],
		}
	}
	ip, udp := readTable("netstat"), readTable("snmp")
	return counters{
		reversePath: ip["TcpExt:IPReversePathFilter"],
		multicast:   ip["IpExt:InMcastPkts"],
		delivered:   udp["Udp:InDatagrams"],
		unwanted:    udp["Udp:IgnoredMulti"],
	}
}

// readTable reads a file of /proc/net. A missing one counts nothing.
func readTable(name string) map[string]int64 {
	data, _ := os.ReadFile("/proc/thread-self/net/" + name)
	return parseTable(string(data))
}

// parseTable reads lines of "name value", or a line of names above a line of values.
func parseTable(text string) map[string]int64 {
	table := map[string]int64{}
	var names []string
	for line := range strings.Lines(text) {
		fields := strings.Fields(line)
		switch {
		case len(fields) == 2 && !strings.HasSuffix(fields[0], ":"):
			table[fields[0]], _ = strconv.ParseInt(fields[1], 10, 64)
		case len(fields) > 0 && len(fields) == len(names) && fields[0] == names[0]:
			for i := 1; i < len(fields); i++ {
				table[fields[0]+names[i]], _ = strconv.ParseInt(fields[i], 10, 64)
			}
		default:
			names = fields
		}
	}
	return table
}

// filtersReversePath reports whether rp_filter is on for an interface.
func filtersReversePath(name string) bool {
	for _, conf := range []string{"all", name} {
		value, err := os.ReadFile("/proc/sys/net/ipv4/conf/" + conf + "/rp_filter")
		if err == nil && strings.TrimSpace(string(value)) != "0" {
			return true
		}
	}
	return false
}
