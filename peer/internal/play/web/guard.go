package web

import (
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"strings"
)

const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"media-src 'self' blob:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"

// Guard keeps web pages of other origins away from a handler; lan is as in
// Config. They may link to the list and to a player, and do nothing else.
func Guard(lan bool, next http.Handler) http.Handler {
	machine, _ := os.Hostname() // without one, addresses and local names still work
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		header := w.Header()
		header.Set("Content-Security-Policy", contentPolicy)
		header.Set("Cross-Origin-Resource-Policy", "same-origin")
		header.Set("X-Frame-Options", "DENY")
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Referrer-Policy", "same-origin")
		header.Set("Cache-Control", "no-store")
		switch {
		case !isOwnHost(r.Host, lan, machine):
			http.Error(w, "This page does not answer to that name. Open it by the host's IP address.", http.StatusMisdirectedRequest)
		case isForeign(r) && !isVisit(r):
			http.Error(w, "Other web sites may not use this host. Open its own page instead.", http.StatusForbidden)
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// isOwnHost refuses every name that a stranger could register and point here (DNS rebinding).
func isOwnHost(hostPort string, lan bool, machine string) bool {
	host := strings.TrimSuffix(strings.ToLower((&url.URL{Host: hostPort}).Hostname()), ".")
	if _, err := netip.ParseAddr(host); err == nil || host == "localhost" || host == "" {
		return true // old set-top boxes name no host, and browsers always do
	}
	if !lan {
		return false
	}
	for _, private := range []string{".local", ".internal", ".home.arpa"} {
		if strings.HasSuffix(host, private) {
			return true
		}
	}
	return !strings.Contains(host, ".") || strings.EqualFold(host, machine)
}

// isForeign reports whether a page of another origin made the request. Browsers
// send Sec-Fetch-Site to loopback but not across a LAN, where the other two must do.
func isForeign(r *http.Request) bool {
	if site := r.Header.Get("Sec-Fetch-Site"); site != "" {
		return site != "same-origin" && site != "none"
	}
	for _, name := range []string{"Origin", "Referer"} {
		if value := r.Header.Get(name); value != "" {
			if from, err := url.Parse(value); err != nil || !strings.EqualFold(from.Host, r.Host) {
				return true
			}
		}
	}
	return false
}

// isVisit reports whether somebody followed a link to one of the pages.
func isVisit(r *http.Request) bool {
	destination := r.Header.Get("Sec-Fetch-Dest")
	return r.Method == http.MethodGet && r.Header.Get("Origin") == "" && (destination == "" || destination == "document") &&
		isPage(r.URL.Path)
}

func isPage(path string) bool {
	return path == "/" || path == "/screen" || strings.HasPrefix(path, "/watch/") || strings.HasPrefix(path, "/replay/") && strings.Count(path, "/") == 2
}
