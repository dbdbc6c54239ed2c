package admin

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"charms/protocol"
)

func (r *rig) try(address string, token protocol.Secret) (*httptest.ResponseRecorder, error) {
	w, q := httptest.NewRecorder(), request("POST sign-in", "")
	q.RemoteAddr = netip.AddrPortFrom(netip.MustParseAddr(address), 1).String()
	return w, r.auth.SignIn(w, q, token)
}

func (r *rig) signIn(address string) *http.Cookie {
	r.tb.Helper()
	w, err := r.try(address, " "+r.token+"\n")
	ok(r.tb, err)
	return w.Result().Cookies()[0]
}

func visit(c *http.Cookie) *http.Request {
	q := request("GET page", "")
	q.AddCookie(c)
	return q
}

func TestSignInEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		for name, end := range map[string]func(*http.Cookie){
			"signing out": func(c *http.Cookie) { r.auth.SignOut(httptest.NewRecorder(), visit(c)) },
			"time":        func(*http.Cookie) { time.Sleep(signInLasts) },
			"a new token": func(*http.Cookie) { r.token = must(RenewToken(t.Context(), r.store, "test", r.dir)) },
			"too many others": func(*http.Cookie) {
				time.Sleep(time.Second)
				for range maxSignIns {
					r.signIn("192.0.2.1")
				}
			},
		} {
			c := r.signIn("192.0.2.1")
			if !c.HttpOnly || !c.Secure || c.SameSite != http.SameSiteStrictMode || !must(r.auth.SignedIn(visit(c))) {
				t.Errorf("the cookie is %v", c)
			}
			if end(c); must(r.auth.SignedIn(visit(c))) {
				t.Errorf("a sign-in outlasts %s", name)
			}
		}
		for _, value := range []protocol.Secret{"", r.cookie, r.token} {
			if must(r.auth.SignedIn(visit(cookie(request("GET page", ""), string(value), 0)))) {
				t.Error("a made-up cookie is signed in")
			}
		}
		if strings.Contains(r.log.String(), string(r.token)) {
			t.Error("the token was logged")
		}
	})
}

func TestGuessingIsThrottledByAddress(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		browser := r.signIn("2001:db8::1")
		expect := func(address string, token protocol.Secret, want error) {
			t.Helper()
			if _, err := r.try(address, token); !errors.Is(err, want) {
				t.Errorf("%s got %v, want %v", address, err, want)
			}
		}
		for i := range freeGuesses {
			expect(fmt.Sprint("2001:db8::", i), "guess", ErrBadToken)
		}
		expect("2001:db8::99", r.token, ErrThrottled) // or the answer would still tell right from wrong
		expect("2001:db8:1::1", r.token, nil)
		q := bearing(request("GET status", ""), r.token)
		q.RemoteAddr = "[2001:db8::1]:1"
		if w := serve(r.api, q); w.Code != http.StatusTooManyRequests || !must(r.auth.SignedIn(visit(browser))) {
			t.Errorf("the API answers %d, or the browser was signed out", w.Code)
		}
		time.Sleep(guessEvery)
		expect("2001:db8::1", "guess", ErrBadToken)
		expect("2001:db8::1", "guess", ErrThrottled)
	})
}

func TestLoopbackOnly(t *testing.T) {
	h := LoopbackOnly(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	for host, want := range map[string]int{
		"127.0.0.1:7480": 200, "[::1]:7480": 200, "LocalHost": 200,
		"rebound.example:7480": 403, "127.0.0.1.example": 403, "localhost.example": 403, "0.0.0.0:7480": 403, "": 403,
	} {
		q := request("GET status", "")
		if q.Host = host; serve(h, q).Code != want {
			t.Errorf("the host %q does not get %d", host, want)
		}
	}
}

func TestTokenFile(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	if mode := must(os.Stat(filepath.Join(r.dir, tokenFile))).Mode(); runtime.GOOS != "windows" && mode&0o077 != 0 {
		t.Errorf("the token's file has the mode %v", mode)
	}
	if must(EnsureToken(ctx, r.store, r.dir)) != r.token {
		t.Error("a restart changed the token")
	}
	second := t.TempDir()
	if must(EnsureToken(ctx, r.store, second)) != "" {
		t.Error("a second server made a token of its own")
	}
	renewed := must(RenewToken(ctx, r.store, "test", second))
	if _, err := Token(ctx, r.store, r.dir); err == nil || !strings.Contains(err.Error(), "--renew") {
		t.Errorf("the outdated file gives %v", err)
	}
	r.call("GET status", "", 401, "not the admin token")
	r.token = renewed
	r.call("GET status", "", 200, "running")
}
