package control

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"os"
	"regexp"
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/net/http/httpproxy"
)

// proxyOff, given as the proxy, sets aside the one in the environment.
const proxyOff = "off"

// errProxySetting is the one failure of a Dial that waiting cannot mend.
var errProxySetting = errors.New("is not a proxy's address")

var (
	proxyScheme = regexp.MustCompile(`^([A-Za-z][A-Za-z0-9+.-]*)://`)
	hostName    = regexp.MustCompile(`^[\pL\pN_][\pL\pN_.-]*$`)
	proxyPorts  = map[string]string{"http": "80", "https": "443"}
)

// CheckProxy finds a mistake in a value for Options.Proxy.
func CheckProxy(text string) error {
	if text == "" {
		return nil
	}
	_, err := parseProxy("--proxy", text)
	return err
}

// proxyFor returns the way to a server. Loopback and NO_PROXY are direct.
func (o Options) proxyFor(server string) (proxy, error) {
	// httpproxy only matches NO_PROXY. It would take a value that it cannot
	// parse for none, or take part of a password for the host.
	bypass := httpproxy.Config{HTTPSProxy: "http://proxy", NoProxy: cmp.Or(os.Getenv("NO_PROXY"), os.Getenv("no_proxy"))}
	if through, _ := bypass.ProxyFunc()(&url.URL{Scheme: "https", Host: server}); through == nil {
		return proxy{}, nil
	}
	if o.Proxy != "" {
		return parseProxy("--proxy", o.Proxy)
	}
	for _, variable := range []string{"HTTPS_PROXY", "https_proxy"} {
		if text := os.Getenv(variable); text != "" {
			return parseProxy(variable, text)
		}
	}
	return proxy{}, nil
}

// parseProxy reads [http[s]://][USER[:PASSWORD]@]HOST[:PORT] as people type it,
// with any character in the password. Its errors repeat no part of text.
func parseProxy(origin, text string) (proxy, error) {
	refuse := func(why string) (proxy, error) {
		return proxy{}, fmt.Errorf("%s %w: %s. Write it as http://HOST:PORT or http://USER:PASSWORD@HOST:PORT", origin, errProxySetting, why)
	}
	text = unquoted(strings.TrimSpace(text))
	if text == "" || strings.EqualFold(text, proxyOff) {
		return proxy{}, nil
	}
	if strings.ContainsFunc(text, unicode.IsControl) {
		return refuse("it holds a control character; in a file, put a value with a backslash in single quotes")
	}
	scheme := "http"
	if found := proxyScheme.FindStringSubmatch(text); found != nil {
		scheme, text = strings.ToLower(found[1]), text[len(found[0]):]
	}
	if proxyPorts[scheme] == "" {
		return refuse("only HTTP and HTTPS proxies can be used")
	}

	p := proxy{origin: origin, secure: scheme == "https"}
	if at := strings.LastIndex(text, "@"); at >= 0 {
		p.logins, text = readings(text[:at]), text[at+1:]
	}
	address, path, _ := strings.Cut(text, "/")
	if strings.HasSuffix(path, ".pac") || strings.HasSuffix(path, ".dat") {
		return refuse("it names a script for browsers; give the proxy that follows PROXY in that script")
	}
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		host = strings.Trim(address, "[]")
	}
	if _, err := netip.ParseAddr(host); err != nil && !hostName.MatchString(host) {
		return refuse("its host is neither a name nor an address")
	}
	port = cmp.Or(port, proxyPorts[scheme])
	if number, err := strconv.ParseUint(port, 10, 16); err != nil || number == 0 {
		return refuse("it does not end in a host and a port number")
	}
	p.address = net.JoinHostPort(host, port)
	return p, nil
}

// unquoted removes the quotes that cmd.exe's set leaves in a variable.
func unquoted(text string) string {
	if n := len(text); n >= 2 && text[0] == text[n-1] && (text[0] == '"' || text[0] == '\'') {
		return text[1 : n-1]
	}
	return text
}

// readings returns what USER:PASSWORD may mean, the likelier first: "%41" may
// be a URL's escape for "A", or three characters of the password.
func readings(login string) []string {
	user, password, _ := strings.Cut(login, ":")
	unescaped := func(part string) string {
		if plain, err := url.PathUnescape(part); err == nil {
			return plain
		}
		return part
	}
	escaped, literal := unescaped(user)+":"+unescaped(password), unescaped(user)+":"+password
	if escaped == literal {
		return []string{literal}
	}
	return []string{escaped, literal}
}
