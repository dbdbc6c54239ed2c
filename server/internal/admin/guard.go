package admin

import (
	"net/http"
	"net/netip"
	"net/url"
	"strings"
)

// SameOrigin refuses requests that would change something on behalf of another
// site's page. It goes around every page that a signed-in browser can post to.
func SameOrigin(next http.Handler) http.Handler {
	protection := http.NewCrossOriginProtection()
	protection.SetDenyHandler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, "This request came from another site's page, and was refused. Open the portal itself.", http.StatusForbidden)
	}))
	return protection.Handler(next)
}

// LoopbackOnly refuses requests addressed to anything but loopback. It goes
// around all that the plain listener serves: a page whose own name is made to
// resolve to 127.0.0.1 would otherwise count as the same origin.
func LoopbackOnly(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		host := (&url.URL{Host: r.Host}).Hostname()
		if addr, err := netip.ParseAddr(host); (err != nil || !addr.IsLoopback()) && !strings.EqualFold(host, "localhost") {
			http.Error(w, "This port answers only to 127.0.0.1, [::1] and localhost. From elsewhere, use the server's HTTPS port.", http.StatusForbidden)
			return
		}
		next.ServeHTTP(w, r)
	})
}
