package netcheck

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"

	"charms/protocol"
)

// slowRTTMillis is where one retransmission takes a good part of the default latency.
const slowRTTMillis = 300

// advise lists what to change, the most useful first.
func advise(r Report, m Measurements) []string {
	if r.offline() {
		return []string{"The peer cannot reach the server: " + r.Running.Offline}
	}
	advice := []string{}
	add := func(applies bool, text string) {
		if applies {
			advice = append(advice, text)
		}
	}
	varies := r.Mapping == protocol.AddressDependent || r.Mapping == protocol.AddressAndPortDependent

	add(!r.UDP, "UDP does not pass, so lectures come through the server, which can carry only so many. "+
		"Allow outgoing UDP and its replies; with --udp-ports, a rule for five source ports is enough. "+
		"If other sites get the same result, open UDP 3478 and 3479 at the server.")
	add(m.MappingTrouble != "", "--map-ports has no effect: "+m.MappingTrouble+".")
	if mappable := r.NAT && m.MappingTrouble == "" && slices.ContainsFunc(r.Links, func(l Link) bool { return l.Way != Direct }); r.NATHops > 1 {
		add(mappable, "--map-ports would not help, since the outermost NAT is not this network's router.")
	} else {
		add(mappable, "--map-ports would make every link direct, if the router allows PCP, NAT-PMP or UPnP. To try it, "+
			choose(r.Running == nil, "give netcheck that flag.", "start the peer again with that flag."))
	}
	add(varies, "The NAT takes a new port for every destination, which makes other sites hard to reach. "+
		"Set the router to keep ports (\"static port\" or \"consistent NAT\"), "+
		"or map the five ports of --udp-ports to this machine in both directions.")
	add(varies && m.Reach.NoPortSearch, "Port searches are forbidden here. Without --no-port-search, most sites could be reached directly.")
	add(r.UDP && r.Uplink == 0, "The uplink could not be measured. To feed other hosts, give it with --uplink.")
	add(r.UDP && !varies && r.Filtering == protocol.AddressAndPortDependent,
		"The filtering suits most sites. To reach those behind a symmetric NAT without a port search, "+
			"let incoming UDP through to the five ports of --udp-ports.")
	add(r.UDP && (r.Mapping == protocol.Unknown || r.Filtering == protocol.Unknown),
		"The server cannot tell all about this network, so links are simply tried. For a full answer, give the server "+
			"a second --public-ip and open its UDP 3479, or name an RFC 5780 server with --stun.")
	add(slices.ContainsFunc(r.Feeds, func(f Feed) bool { return f.Hosts == 0 && f.Share == 0 }),
		"The uplink is too narrow to pass on even a share of a stream. This machine can still receive.")
	add(r.Running != nil && slices.ContainsFunc(r.Running.Streams, func(s Stream) bool { return s.Thinning != "" }),
		"The downlink is narrower than a stream, so pictures are left out. Stop other downloads, or try a cable in place of Wi-Fi.")
	add(r.RTTMillis > slowRTTMillis, "The round trip is long. If the picture breaks up, raise --latency to four round trips or more.")
	return advice
}

// String writes the report for a person.
func (r Report) String() string {
	var b strings.Builder
	table := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	row := func(name, format string, args ...any) {
		fmt.Fprintf(table, "  %s\t%s\n", name, fmt.Sprintf(format, args...))
	}

	if peer := r.Running; peer != nil {
		fmt.Fprintf(table, "The peer that runs here, %q\n", peer.Name)
		for _, stream := range peer.Streams {
			row(fmt.Sprintf("%q", stream.Name), "%s", stream.words())
		}
		row("Feeds", "%s, at %v", hostsWords(peer.Hosts), peer.Sending)
		fmt.Fprintln(table)
	}
	if !r.offline() {
		r.describe(table, row)
	}
	_ = table.Flush() // a strings.Builder takes everything

	b.WriteString("\nWhat to change\n")
	if len(r.Advice) == 0 {
		b.WriteString("  Nothing.\n")
	}
	for _, advice := range r.Advice {
		b.WriteString(bullet(advice))
	}
	return b.String()
}

func (r Report) offline() bool { return r.Running != nil && r.Running.Offline != "" }

func (r Report) describe(table io.Writer, row func(name, format string, args ...any)) {
	fmt.Fprintln(table, "This network")
	row("Server", "reached %s, round trip %.0f ms", choose(r.Proxy, "through a proxy", "directly"), r.RTTMillis)
	if r.Inspected {
		row("TLS", "inspected on the way, with a certificate that this system trusts")
	}
	row("UDP", "%s", choose(r.UDP, "passes", "blocked"))
	if r.UDP {
		row("IPv6", "%s", choose(r.IPv6, "works", "not available here, or at the server"))
		for _, addr := range r.PublicAddresses {
			row("Public address", "%s", addr)
		}
		row("NAT", "%s", r.natWords())
		if r.MappedBy != "" {
			row("Ports", "mapped by %s, and reached by the server", r.MappedBy)
		}
		row("Mapping", "%s", r.Mapping)
		row("Filtering", "%s", r.Filtering)
	}
	row("Uplink", "%s", choose(r.Uplink > 0, r.Uplink.String()+" free", "not measured"))

	fmt.Fprintln(table, "\nLinks to sites that are")
	for _, link := range r.Links {
		row(link.To, "%s", link.Way.words())
	}
	if len(r.Feeds) > 0 {
		fmt.Fprintln(table, "\nIt could feed")
	}
	for _, feed := range r.Feeds {
		row(feed.words(), "with %s at %s", choose(feed.Stream == "", "a stream", fmt.Sprintf("%q", feed.Stream)), feed.Rate)
	}
}

func (r Report) natWords() string {
	switch {
	case !r.NAT:
		return "none"
	case r.NATHops == 1:
		return "yes, at the first router"
	case r.NATHops > 1:
		return fmt.Sprintf("yes, the outermost %d routers away", r.NATHops)
	default:
		return "yes"
	}
}

func (f Feed) words() string {
	switch {
	case f.Share == 0:
		return hostsWords(f.Hosts)
	case f.Hosts == 0:
		return shareWords(f.Share) + " of a host"
	}
	return hostsWords(f.Hosts) + " and " + shareWords(f.Share) + " of another"
}

func hostsWords(n int) string { return fmt.Sprintf("%d %s", n, choose(n == 1, "host", "hosts")) }

func (w Way) words() string {
	switch w {
	case Direct:
		return "direct"
	case PortSearch:
		return "direct, after a port search"
	case LastResort:
		return "through the server"
	default:
		return "direct if a try succeeds, or else through the server"
	}
}

func choose(condition bool, yes, no string) string {
	if condition {
		return yes
	}
	return no
}

// bullet wraps a paragraph to fit a terminal of 80 columns.
func bullet(text string) string {
	const width = 78
	lines := []string{"  -"}
	for word := range strings.FieldsSeq(text) {
		if len(lines[len(lines)-1])+1+len(word) > width {
			lines = append(lines, "   ")
		}
		lines[len(lines)-1] += " " + word
	}
	return strings.Join(lines, "\n") + "\n"
}
