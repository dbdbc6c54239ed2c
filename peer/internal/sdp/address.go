package sdp

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// maxSources is as many senders as systems let one socket filter by default.
const maxSources = 10

// input finds where a section's track arrives. Layered is set where the
// track goes on at further addresses.
func (d document) input(s section, port uint16) (in Input, layered bool, err error) {
	lines := s.ofKind('c')
	if len(lines) == 0 {
		lines = d.session.ofKind('c')
	}
	// A file's only address is meant for every track, wherever it stands.
	if all := d.ofKind('c'); len(lines) == 0 && len(all) == 1 {
		lines = all
	}
	if len(lines) == 0 {
		return Input{}, false, s[0].errorf(`the track has no address: add a line like "c=IN IP4 239.1.1.1" with the stream's group`)
	}
	addr, count, err := parseConnection(lines[0], lines[0].value)
	if err != nil {
		return Input{}, false, err
	}
	in = NewInput(netip.AddrPortFrom(addr, port))
	if in.RTCP, err = rtcpAddr(s, d.session, in); err != nil {
		return Input{}, false, err
	}
	in.Filter, err = parseFilter(s, addr)
	if err == nil && len(in.Filter.Include)+len(in.Filter.Exclude) == 0 {
		in.Filter, err = parseFilter(d.session, addr)
	}
	others := slices.ContainsFunc(lines, func(l line) bool { return l.value != lines[0].value })
	return in, count > 1 || others, err
}

// addressFields drops the "IN IP4" before addresses: they show their own family.
func addressFields(text string) []string {
	return slices.DeleteFunc(strings.Fields(strings.ReplaceAll(text, ",", " ")), func(field string) bool {
		return slices.Contains([]string{"IN", "IP4", "IP6", "IPV4", "IPV6"}, strings.ToUpper(field))
	})
}

// parseConnection reads "IN IP4 ADDRESS/TTL/COUNT" or "IN IP6 ADDRESS/COUNT".
func parseConnection(l line, text string) (addr netip.Addr, count int, err error) {
	fields := addressFields(text)
	if len(fields) == 0 {
		return addr, 0, l.errorf("the address is missing")
	}
	parts := strings.Split(fields[0], "/")
	if addr, err = parseAddr(l, parts[0]); err != nil {
		return addr, 0, err
	}
	if len(parts) == 3 {
		count, _ = strconv.Atoi(parts[2]) // a bad count is no count
	}
	return addr, count, nil
}

func parseAddr(l line, text string) (netip.Addr, error) {
	addr, err := ParseAddr(text)
	if err != nil {
		return addr, l.errorf("%w", err)
	}
	return addr.WithZone(""), nil
}

// ParseAddr reads an IP address as people write it. It looks up no name but "localhost".
func ParseAddr(text string) (netip.Addr, error) {
	if strings.EqualFold(text, "localhost") {
		return netip.AddrFrom4([4]byte{127, 0, 0, 1}), nil
	}
	addr, err := netip.ParseAddr(unpad(strings.Trim(text, "[]")))
	if err != nil {
		return addr, fmt.Errorf("%.60q is not an IP address in numbers, like 239.1.1.1", text)
	}
	return addr.Unmap(), nil
}

// unpad turns 239.010.000.001, as the front panels of receivers show it, into 239.10.0.1.
func unpad(addr string) string {
	parts := strings.Split(addr, ".")
	for i, part := range parts {
		if n, err := strconv.ParseUint(part, 10, 8); err == nil {
			parts[i] = strconv.FormatUint(n, 10)
		}
	}
	return strings.Join(parts, ".")
}

func parsePort(l line, text string) (uint16, error) {
	port, err := strconv.ParseUint(text, 10, 16)
	if err != nil {
		return 0, l.errorf("the port %.20q is not a number from 1 to 65535", text)
	}
	return uint16(port), nil
}

// rtcpAddr applies a=rtcp (RFC 3605) and a=rtcp-mux (RFC 5761).
func rtcpAddr(s, session section, in Input) (netip.AddrPort, error) {
	for range slices.Concat(s, session).attributes("rtcp-mux") {
		return in.Addr, nil
	}
	for l, value := range s.attributes("rtcp") {
		portText, rest, _ := strings.Cut(value, " ")
		port, err := parsePort(l, portText)
		if err != nil || port == 0 {
			return netip.AddrPort{}, err
		}
		addr := in.Addr.Addr()
		if rest != "" {
			if addr, _, err = parseConnection(l, rest); err != nil {
				return netip.AddrPort{}, err
			}
		}
		// A unicast address beside a group is where receivers are to report
		// (RFC 5760). The sender's own reports still go to the group.
		if in.Addr.Addr().IsMulticast() && !addr.IsMulticast() {
			return in.RTCP, nil
		}
		return netip.AddrPortFrom(addr, port), nil
	}
	return in.RTCP, nil
}

// parseFilter collects a section's filters for one destination. It also reads
// a=incl and a=excl, from the drafts before RFC 4570.
func parseFilter(s section, destination netip.Addr) (Filter, error) {
	var filter Filter
	for _, form := range [][2]string{{"source-filter", ""}, {"incl", "incl "}, {"excl", "excl "}} {
		for l, value := range s.attributes(form[0]) {
			if err := filter.add(l, addressFields(form[1]+value), destination); err != nil {
				return Filter{}, err
			}
		}
	}
	return filter, nil
}

// add takes the fields "MODE DESTINATION SOURCE...".
func (f *Filter) add(l line, fields []string, destination netip.Addr) error {
	if len(fields) > 3 && fields[1] == "*" && (fields[2] == "*" || isGroup(l, fields[2])) {
		fields = slices.Delete(fields, 1, 2) // "*" stood for the family
	}
	if len(fields) < 3 || !strings.EqualFold(fields[0], "incl") && !strings.EqualFold(fields[0], "excl") {
		return l.errorf(`a source filter reads "a=source-filter: incl IN IP4 GROUP SENDER"`)
	}
	applies := fields[1] == "*"
	if !applies {
		addr, _, err := parseConnection(l, fields[1])
		if err != nil {
			return err
		}
		applies = addr == destination
	}
	list := &f.Include
	if strings.EqualFold(fields[0], "excl") {
		list = &f.Exclude
	}
	for _, field := range fields[2:] {
		sender, err := parseAddr(l, field)
		switch {
		case err != nil:
			return err
		case sender.IsMulticast():
			return l.errorf("the sender %s is a multicast group: the group comes first, then the sender's own address", sender)
		case !applies, sender.IsUnspecified(), sender.Is4() != destination.Is4(), slices.Contains(*list, sender):
		case len(*list) == maxSources:
			return l.errorf("a source filter can name at most %d senders", maxSources)
		default:
			*list = append(*list, sender)
		}
	}
	return nil
}

func isGroup(l line, text string) bool {
	addr, _, err := parseConnection(l, text)
	return err == nil && addr.IsMulticast()
}
