package ingest

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"unicode"

	"github.com/bluenviron/gortsplib/v5/pkg/base"

	"charms/peer/internal/sap"
	"charms/peer/internal/sdp"
	"charms/peer/internal/srtend"
	"charms/protocol"
)

type scheme int

const (
	schemeFile scheme = iota
	schemeUDP         // rtp:// too: the bytes tell what they are
	schemeSAP
	schemeRTSP
	schemeHTTP
	schemeSRT
	schemeRTMP
)

// connects reports whether the stream comes over a connection, and not as datagrams to ports of ours.
func (s scheme) connects() bool { return s >= schemeRTSP }

// mistypedURL is no path, though a configuration file puts its folder before it. It may hold a secret, which an error about a file would quote.
var mistypedURL = regexp.MustCompile(`(?i)(^|[/\\])(rtsps?|https?|srt|rtmps?)(:|//)`)

// The ports that VLC takes when a URL has none.
const (
	defaultUDPPort = 1234
	defaultRTPPort = 5004
)

const escapeAdvice = "with %23 for a #, %25 for a %, %2F for a / and %3F for a ? in the password"

// location is a parsed Config.Location.
type location struct {
	scheme scheme
	name   protocol.StreamName // a suggestion
	iface  string              // where the URL names one
	// session is whole for a file. A URL gives only its Inputs.
	session sdp.Session
	// One of these is set for a connection.
	rtsp *base.URL
	http *url.URL
	srt  srtend.End
	rtmp rtmpPlace
}

// listens reports whether the source waits for an encoder to connect.
func (l location) listens() bool { return l.scheme == schemeRTMP || l.srt.Listens }

func parseLocation(text string) (location, error) {
	text = strings.TrimSpace(text)
	prefix, rest, isURL := strings.Cut(text, "://")
	switch prefix = strings.ToLower(prefix); {
	case text == "":
		return location{}, errors.New("the source is empty: give an SDP file, or a URL like udp://@239.1.1.1:1234")
	case !isURL && mistypedURL.MatchString(text):
		return location{}, errors.New("the source looks like a URL, but lacks the :// after its first word")
	case !isURL:
		return parseFile(text)
	case prefix == "file":
		path, err := url.PathUnescape(rest)
		if err != nil {
			path = rest
		}
		if bare := strings.TrimPrefix(path, "/"); filepath.VolumeName(bare) != "" {
			path = bare
		}
		return parseFile(path)
	case prefix == "udp":
		return parseUDP(prefix, rest, defaultUDPPort)
	case prefix == "rtp":
		return parseUDP(prefix, rest, defaultRTPPort)
	case prefix == "sap":
		return parseSAP(rest)
	case prefix == "rtsp", prefix == "rtsps":
		return parseRTSP(prefix + "://" + rest)
	case prefix == "http", prefix == "https":
		return parseHTTP(prefix + "://" + rest)
	case prefix == "srt":
		return parseSRT(prefix + "://" + rest)
	case prefix == "rtmp":
		return parseRTMP(prefix + "://" + rest)
	}
	return location{}, fmt.Errorf("%.20q is no kind of source: give an SDP file, or a udp://, rtp://, sap://, rtsp://, http://, srt:// or rtmp:// URL",
		prefix+"://")
}

func parseFile(path string) (location, error) {
	session, err := sdp.ReadFile(path)
	if addr, addrErr := netip.ParseAddrPort(strings.TrimPrefix(path, "@")); err != nil && addrErr == nil {
		return location{}, fmt.Errorf("%s is not a file: for that address, write udp://@%s", path, addr)
	}
	stem := strings.TrimSuffix(filepath.Base(path), filepath.Ext(path))
	return location{scheme: schemeFile, name: cmp.Or(tidy(stem), tidy(session.Media.Title), "stream"), session: session}, err
}

func parseUDP(prefix, rest string, defaultPort uint16) (location, error) {
	input, iface, err := parseInput(rest, defaultPort)
	if err != nil {
		return location{}, fmt.Errorf("the %s:// source is wrong: %w; write it like %[1]s://@239.1.1.1:%[3]d", prefix, err, defaultPort)
	}
	if prefix == "udp" {
		input = input.ForBareTS()
	}
	return location{
		scheme:  schemeUDP,
		name:    addrName(input.Addr),
		iface:   iface,
		session: sdp.Session{Inputs: []sdp.Input{input}},
	}, nil
}

func parseSAP(rest string) (location, error) {
	input, iface, err := parseInput(rest, sap.Port)
	if err != nil {
		return location{}, fmt.Errorf("the sap:// source is wrong: %w; write sap:// alone, or like sap://239.255.255.255", err)
	}
	where := location{scheme: schemeSAP, iface: iface}
	groups := []netip.Addr{input.Addr.Addr()}
	if !input.Addr.Addr().IsValid() {
		groups = sap.Groups()
	}
	for _, group := range groups {
		where.session.Inputs = append(where.session.Inputs,
			sdp.Input{Addr: netip.AddrPortFrom(group, input.Addr.Port()), Filter: input.Filter})
	}
	return where, nil
}

// parseInput reads VLC's "[SENDER[:PORT]]@[ADDRESS][:PORT]", and those of
// ffmpeg's options that say what to receive. Without an address, Addr has only a port.
func parseInput(text string, defaultPort uint16) (input sdp.Input, iface string, err error) {
	text, query, _ := strings.Cut(text, "?")
	senders, text, hasSender := strings.Cut(strings.TrimRight(text, "/"), "@")
	if !hasSender {
		senders, text = "", senders
	}
	addr, err := parseHostPort(text, defaultPort)
	if err != nil {
		return input, "", err
	}
	input = sdp.NewInput(netip.AddrPortFrom(addr.Addr().WithZone(""), addr.Port()))
	options, _ := url.ParseQuery(query) // the options of other programs may be in any form
	if input.Filter.Include, err = parseSenders(senders+","+options.Get("sources"), addr.Addr()); err != nil {
		return input, "", err
	}
	input.Filter.Exclude, err = parseSenders(options.Get("block"), addr.Addr())
	return input, cmp.Or(addr.Addr().Zone(), options.Get("localaddr")), err
}

func parseSenders(list string, destination netip.Addr) ([]netip.Addr, error) {
	var senders []netip.Addr
	for text := range strings.SplitSeq(list, ",") {
		addr, err := parseHostPort(text, 1)
		switch sender := addr.Addr().WithZone(""); {
		case err != nil:
			return nil, err
		case !sender.IsValid(), sender.IsUnspecified():
		case sender.IsMulticast():
			return nil, fmt.Errorf("the sender %s is a multicast group, and the group goes after the @", sender)
		case destination.IsValid() && sender.Is4() != destination.Is4():
			return nil, fmt.Errorf("the sender %s and %s are not both IPv4 or both IPv6", sender, destination)
		default:
			senders = append(senders, sender)
		}
	}
	return senders, nil
}

func parseHostPort(text string, port uint16) (netip.AddrPort, error) {
	host := text
	if i := strings.LastIndexByte(text, ':'); i >= 0 && (strings.Count(text, ":") == 1 || strings.HasSuffix(text[:i], "]")) {
		n, err := strconv.ParseUint(text[i+1:], 10, 16)
		if err != nil || n == 0 {
			return netip.AddrPort{}, fmt.Errorf("the port %.20q is not a number from 1 to 65535", text[i+1:])
		}
		host, port = text[:i], uint16(n)
	}
	if host == "" {
		return netip.AddrPortFrom(netip.Addr{}, port), nil
	}
	addr, err := sdp.ParseAddr(strings.Replace(host, "%25", "%", 1))
	return netip.AddrPortFrom(addr, port), err
}

func parseRTSP(text string) (location, error) {
	u, err := base.ParseURL(text)
	if err != nil || u.Hostname() == "" { // the error would quote the password
		return location{}, errors.New("the rtsp:// source is wrong: write it like rtsp://USER:PASSWORD@192.168.1.20/stream, " + escapeAdvice)
	}
	return location{scheme: schemeRTSP, name: cmp.Or(tidy(u.Hostname()+publicPath(u)), "stream"), rtsp: u}, nil
}

// publicPath is the path of an encoder's URL, unless it may hold a password, as some cameras' do.
func publicPath(u *base.URL) string {
	if strings.ContainsAny(u.Path, "=@") {
		return ""
	}
	return u.Path
}

// addrName names a stream by where it arrives.
func addrName(addr netip.AddrPort) protocol.StreamName {
	if !addr.Addr().IsMulticast() { // our own address is another at every site
		return tidy(fmt.Sprint("port ", addr.Port()))
	}
	return tidy(addr.String())
}

// tidy makes a name that is easy to type and needs no quotes, in any script. It may be empty.
func tidy(text string) protocol.StreamName {
	const maxRunes = 48 // leaves room for an address after it
	words := strings.FieldsFunc(text, func(r rune) bool {
		return !unicode.In(r, unicode.Letter, unicode.Mark, unicode.Digit) && r != '.' && r != '_'
	})
	name := []rune(strings.Join(words, "-"))
	return protocol.StreamName(strings.Trim(string(name[:min(len(name), maxRunes)]), "-."))
}
