package control

import (
	"crypto/tls"
	"encoding/base64"
	"errors"
	"io"
	"net/http"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"charms/internal/simnet"
	"charms/internal/testenv/property"
)

func TestProxiesAsPeopleTypeThem(t *testing.T) {
	at := func(address string, logins ...string) proxy {
		return proxy{origin: "X", address: address, logins: logins}
	}
	for text, want := range map[string]proxy{
		"proxy:3128":                           at("proxy:3128"),
		` "HTTP://Proxy.school/" `:             at("Proxy.school:80"),
		"[2001:db8::1]:8080":                   at("[2001:db8::1]:8080"),
		`SCHOOL\pupil:secret@host:3128`:        at("host:3128", `SCHOOL\pupil:secret`),
		`http://SCHOOL%5Cpupil:100%@host:3128`: at("host:3128", `SCHOOL\pupil:100%`),
		"http://ann:a#b/c?d e@host:3128":       at("host:3128", "ann:a#b/c?d e"),
		"ann@school.org:p@ss:w://@host:3128/":  at("host:3128", "ann@school.org:p@ss:w://"),
		"http://ann:p%40ss@host:3128":          at("host:3128", "ann:p@ss", "ann:p%40ss"),
		"https://host":                         {origin: "X", address: "host:443", secure: true},
		"off":                                  {},
	} {
		if got, err := parseProxy("X", text); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", text, got, err)
		}
	}
	for _, text := range []string{
		"http://ann:s3cret", "host:3128:ann:s3cret", "host:3128@ann:s3cret", "socks5://ann:s3cret@host", "ann:s3cret@",
		"SCHOOL\teacher:s3cret@host:1", "http=host:80;https=host:80", "http://wpad/proxy.pac", "host:99999", "host 3128",
	} {
		_, err := parseProxy("HTTPS_PROXY", text)
		if !errors.Is(err, errProxySetting) || !strings.HasPrefix(err.Error(), "HTTPS_PROXY") || strings.Contains(err.Error(), "s3") {
			t.Errorf("%s: got %v", text, err)
		}
	}
}

func TestAnyPasswordIsReadAsTyped(t *testing.T) {
	property.Check(t, func(t *rapid.T) {
		password := rapid.StringMatching(`[ -~é]{1,12}`).Draw(t, "password")
		got, err := parseProxy("X", "http://ann:"+password+"@host:3128")
		if err != nil || got.address != "host:3128" || !slices.Contains(got.logins, "ann:"+password) {
			t.Fatalf("got %+v, %v", got, err)
		}
	})
}

// serveProxy runs a proxy that wants one login, and returns its address and the machine that it connects from.
func (r *rig) serveProxy(login string) (string, *simnet.Machine) {
	outside := r.internet.Machine(simnet.SiteConfig{})
	return r.serve(nil, func(w http.ResponseWriter, request *http.Request) {
		if request.Header.Get("Proxy-Authorization") != "Basic "+base64.StdEncoding.EncodeToString([]byte(login)) {
			w.WriteHeader(http.StatusProxyAuthRequired)
			return
		}
		onward, err := outside.DialTCP(request.Context(), request.Host)
		if err != nil {
			w.WriteHeader(http.StatusBadGateway)
			return
		}
		defer onward.Close()
		back, _, _ := http.NewResponseController(w).Hijack()
		defer back.Close()
		_, _ = io.WriteString(back, "HTTP/1.0 200 Connection established\r\n\r\n")
		go func() { _, _ = io.Copy(back, onward) }()
		_, _ = io.Copy(onward, back)
	}), outside
}

func TestProxy(t *testing.T) {
	simulate(t, near, func(r *rig) {
		set := func(name, value string) { _ = os.Setenv(name, value) } // simulate restores them
		var proxy string
		for _, login := range []string{"ann:p%40ss", "ann:p@ss"} {
			var outside *simnet.Machine
			proxy, outside = r.serveProxy(login)
			set("HTTPS_PROXY", "http://ann:p%40ss@"+proxy)
			if peer, server := r.connect(); !peer.Way().Proxy || addrPortOf(server.wire.RemoteAddr()).Addr() != outside.Addr() {
				r.Errorf("came from %v, not through the proxy", addrPortOf(server.wire.RemoteAddr()))
			}
		}
		set("HTTPS_PROXY", proxy)
		r.expectRefusal(errLogin, "put them in HTTPS_PROXY")
		set("HTTPS_PROXY", "ann:wrong@"+proxy)
		r.expectRefusal(errLogin, "refuses those in HTTPS_PROXY")
		set("HTTPS_PROXY", r.blackHole())
		r.expectRefusal(errProxy, "NO_PROXY")

		for _, r.options.Proxy = range []string{"ann:p@ss@" + proxy, "off"} {
			if peer, _ := r.connect(); peer.Way().Proxy == (r.options.Proxy == "off") {
				r.Errorf("with %s: %+v", r.options.Proxy, peer.Way())
			}
		}
		r.options.Proxy = ""
		set("NO_PROXY", r.options.Servers[0])
		r.connect()
	})
}

// A filter that copies the client's ALPN names is shown the server's own key,
// distrusts it, and breaks off.
func TestAFilterThatPassesTheMarkOnIsTriedWithoutIt(t *testing.T) {
	simulate(t, near, func(r *rig) {
		var shown *tls.Certificate
		filter := &tls.Config{GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
			if behind, _ := ServerTLS(r.key, shown).GetCertificate(hello); behind != shown {
				return nil, errors.New("the server's certificate is self-signed")
			}
			return shown, nil
		}}
		r.options.Servers, r.options.SystemRoots = []string{r.serve(filter, r.accept)}, true
		shown = r.ordinary(r.options.Servers[0])
		if peer, _ := r.connect(); !peer.Way().Inspected {
			r.Errorf("got %+v", peer.Way())
		}
	})
}
