// Package certify gets a certificate for the server's names by ACME (RFC 8555), and renews it.
//
// The account, the challenge and the certificate are kept in the database. Only
// the server that leads orders; any can answer the authority, and all show the result.
//
// It uses package acme and not autocert, which orders during a visitor's
// handshake, hides why a renewal failed, and cannot be stopped.
package certify

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/crypto/acme"

	"charms/internal/when"
	"charms/server/internal/store"
)

const (
	// lookEvery is how soon a server shows a certificate that another has got.
	lookEvery = time.Minute
	// After a failure it waits between these. Let's Encrypt allows five failures an hour, and a try may be two.
	firstRetry, longestRetry = 30 * time.Minute, 6 * time.Hour
	// firstRedial takes firstRetry's place while the authority is not reached, as when the network comes up after the server.
	firstRedial = 15 * time.Second
	// orderWithin allows for an authority that is slow to validate.
	orderWithin = 5 * time.Minute
)

// The ways to prove a name.
const (
	ByHTTP = "http-01"     // on port 80
	ByTLS  = "tls-alpn-01" // on port 443
)

// Config sets up a Keeper.
type Config struct {
	// Directory is the authority's URL, and Client the way to it.
	Directory string
	Client    *http.Client
	// Email is for the authority's notices, and may be empty.
	Email string
	Names []string
	// Challenges are tried in their order.
	Challenges []string
	Store      *store.Store
	Leading    func() bool
	Log        *slog.Logger
}

// Keeper is safe for concurrent use.
type Keeper struct {
	config  Config
	current atomic.Pointer[issued]
}

// New returns a Keeper that has the stored certificate, if there is one. It contacts nobody.
func New(ctx context.Context, config Config) *Keeper {
	k := &Keeper{config: config}
	k.load(ctx)
	return k
}

// Certificate returns nil until there is one.
func (k *Keeper) Certificate() *tls.Certificate {
	if c := k.current.Load(); c != nil {
		return &c.Certificate
	}
	return nil
}

// load keeps what it has if the database has nothing usable.
func (k *Keeper) load(ctx context.Context) {
	text, _ := k.config.Store.CertificatePart(ctx, store.Certificate)
	if c, err := parseIssued([]byte(text)); err == nil {
		k.current.Store(c)
	}
}

// renewAt leaves a third of a certificate's life for trouble. One that lacks a
// name is due at once, and so is another authority's, which may be from a trial that no browser trusts.
func (k *Keeper) renewAt() time.Time {
	c := k.current.Load()
	if c == nil || c.directory != k.config.Directory ||
		slices.ContainsFunc(k.config.Names, func(name string) bool { return c.Leaf.VerifyHostname(name) != nil }) {
		return time.Time{}
	}
	return c.Leaf.NotAfter.Add(-c.Leaf.NotAfter.Sub(c.Leaf.NotBefore) / 3)
}

// Run keeps the certificate fresh until ctx ends.
func (k *Keeper) Run(ctx context.Context) {
	var notBefore time.Time
	for failed := (failures{}); ; {
		k.load(ctx)
		if !time.Now().Before(when.Later(k.renewAt(), notBefore)) && k.config.Leading() {
			notBefore = time.Now().Add(k.renew(ctx, &failed))
		}
		wait := min(max(time.Until(when.Later(k.renewAt(), notBefore)), time.Second), lookEvery)
		if when.Sleep(ctx, wait) != nil {
			return
		}
	}
}

// failures holds the pause after the latest failure of each kind, since the last success.
type failures struct{ unreached, refused time.Duration }

// renew orders once, and returns how long not to do so again.
func (k *Keeper) renew(ctx context.Context, failed *failures) time.Duration {
	log := k.config.Log.With("names", k.config.Names)
	switch err := k.order(ctx); {
	case ctx.Err() != nil:
		return 0
	case errors.Is(err, errUnreached):
		failed.unreached = min(max(2*failed.unreached, firstRedial), firstRetry)
		log.Warn("no certificate could be had by ACME: check --acme-directory, and that this server may connect to it",
			"cause", err, "retry", failed.unreached)
		return failed.unreached
	case err != nil:
		failed.refused = min(max(2*failed.refused, firstRetry), longestRetry)
		log.Warn("no certificate could be had by ACME: check that the names lead to this server, and that its port 80 or 443 is open to the internet",
			"cause", err, "retry", failed.refused)
		return failed.refused
	}
	*failed = failures{}
	log.Info("browsers are shown a new certificate", "until", k.Certificate().Leaf.NotAfter)
	if time.Now().After(k.renewAt()) { // a wrong clock makes a new certificate look old
		return firstRetry
	}
	return 0
}

// IsChallenge reports whether a handshake is the authority's.
func IsChallenge(hello *tls.ClientHelloInfo) bool {
	return slices.Equal(hello.SupportedProtos, []string{acme.ALPNProto})
}

// AnswerTLS returns the settings for the authority's handshake.
func (k *Keeper) AnswerTLS(hello *tls.ClientHelloInfo) (*tls.Config, error) {
	client, token, err := k.challenge(hello.Context())
	if err != nil {
		return nil, err
	}
	proof, err := client.TLSALPN01ChallengeCert(token, hello.ServerName)
	return &tls.Config{MinVersion: tls.VersionTLS12, NextProtos: []string{acme.ALPNProto}, Certificates: []tls.Certificate{proof}}, err
}

// ServeHTTP answers the authority on port 80, and nobody else.
func (k *Keeper) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	client, token, err := k.challenge(r.Context())
	if err != nil || r.URL.Path != client.HTTP01ChallengePath(token) {
		http.NotFound(w, r)
		return
	}
	proof, _ := client.HTTP01ChallengeResponse(token) // it fails only for a kind of key that is never made here
	_, _ = w.Write([]byte(proof))
}
