package admin

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"log/slog"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"time"

	"charms/protocol"
	"charms/server/internal/guard"
	"charms/server/internal/store"
)

const (
	// signInLasts is a working day.
	signInLasts = 12 * time.Hour
	// maxSignIns bounds the browsers signed in at once; the oldest gives way.
	maxSignIns = 256
	// An address may be wrong freeGuesses times in a row, and then once every guessEvery.
	freeGuesses, guessEvery = 10, 10 * time.Second
)

// The refusals of a token.
var (
	ErrBadToken  = errors.New(`that is not the admin token: "charms-server token" prints it on the server`)
	ErrThrottled = errors.New("too many wrong tokens came from this address: wait ten seconds and try again")
)

// Auth decides who is an admin: a program that sends the admin token, or a
// browser that has signed in with it.
type Auth struct {
	store   *store.Store
	log     *slog.Logger
	guesses guard.Guesses

	mu sync.Mutex
	// signIns is keyed by the cookie's hash, so that a look-up's timing tells nothing.
	signIns map[[sha256.Size]byte]signIn
}

type signIn struct {
	// token is checked again at each use, so that renewing it signs everyone out.
	token   protocol.Secret
	expires time.Time
}

// NewAuth returns an Auth at which nobody is signed in. The pages, the API and the metrics share one.
func NewAuth(st *store.Store, log *slog.Logger) *Auth {
	if log == nil {
		log = slog.Default()
	}
	return &Auth{store: st, log: log, guesses: guard.Guesses{Free: freeGuesses, Every: guessEvery}, signIns: map[[sha256.Size]byte]signIn{}}
}

// check returns nil for the admin token, unless its sender has guessed too often.
func (a *Auth) check(ctx context.Context, from netip.Addr, token protocol.Secret) error {
	if !a.guesses.Allowed(from) {
		return ErrThrottled
	}
	right, err := a.store.IsAdminToken(ctx, token)
	if err != nil || right {
		return err
	}
	if a.guesses.Wrong(from); !a.guesses.Allowed(from) {
		a.log.Warn("wrong admin tokens keep coming from one address, which now has to wait between tries", "from", from)
	}
	return ErrBadToken
}

// SignIn sets the cookie of a signed-in browser, or returns ErrBadToken,
// ErrThrottled or the database's error.
func (a *Auth) SignIn(w http.ResponseWriter, r *http.Request, token protocol.Secret) error {
	token = protocol.Secret(strings.Trim(string(token), "\"' \t\r\n"))
	if err := a.check(r.Context(), remote(r), token); err != nil {
		return err
	}
	value := rand.Text()
	a.mu.Lock()
	if len(a.signIns) >= maxSignIns {
		a.dropOldest()
	}
	a.signIns[sha256.Sum256([]byte(value))] = signIn{token, time.Now().Add(signInLasts)}
	a.mu.Unlock()
	http.SetCookie(w, cookie(r, value, int(signInLasts/time.Second)))
	a.log.Info("an admin signed in", "from", remote(r))
	return nil
}

func (a *Auth) dropOldest() {
	var oldest [sha256.Size]byte
	var first time.Time
	for key, s := range a.signIns {
		if first.IsZero() || s.expires.Before(first) {
			oldest, first = key, s.expires
		}
	}
	delete(a.signIns, oldest)
}

// SignedIn reports whether a request comes from a signed-in browser. The error
// is the database's, for a browser that did sign in. Requests that change
// something must also have passed SameOrigin.
func (a *Auth) SignedIn(r *http.Request) (bool, error) {
	a.mu.Lock()
	s, found := a.signIns[cookieHash(r)]
	a.mu.Unlock()
	if !found || !time.Now().Before(s.expires) {
		return false, nil
	}
	current, err := a.store.IsAdminToken(r.Context(), s.token)
	return err == nil && current, err
}

// SignOut ends a browser's sign-in.
func (a *Auth) SignOut(w http.ResponseWriter, r *http.Request) {
	a.mu.Lock()
	delete(a.signIns, cookieHash(r))
	a.mu.Unlock()
	http.SetCookie(w, cookie(r, "", -1))
}

func cookie(r *http.Request, value string, maxAge int) *http.Cookie {
	c := &http.Cookie{Name: "charms-admin", Value: value, Path: "/", MaxAge: maxAge, HttpOnly: true, SameSite: http.SameSiteStrictMode}
	if r.TLS != nil {
		// With this prefix, neither plain HTTP nor a neighbouring domain can plant one.
		c.Name, c.Secure = "__Host-"+c.Name, true
	}
	return c
}

func cookieHash(r *http.Request) (hash [sha256.Size]byte) {
	if c, err := r.Cookie(cookie(r, "", 0).Name); err == nil {
		hash = sha256.Sum256([]byte(c.Value))
	}
	return hash
}

// remote believes no header, since anyone can send one.
func remote(r *http.Request) netip.Addr { return guard.Remote(r.RemoteAddr) }

// PortalActor names the admin behind a page's request, for the log.
func PortalActor(r *http.Request) store.Actor { return store.Actor("portal " + remote(r).String()) }
