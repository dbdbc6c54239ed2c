package certify

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net/url"
	"slices"

	"golang.org/x/crypto/acme"

	"charms/server/internal/store"
)

func newKey() (key *ecdsa.PrivateKey, text []byte, err error) {
	if key, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader); err != nil {
		return nil, nil, err
	}
	der, err := x509.MarshalECPrivateKey(key)
	return key, pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Bytes: der}), err
}

var (
	errNoAccount = errors.New("there is no ACME account yet")
	errUnreached = errors.New("the authority cannot be reached")
)

func (k *Keeper) client(ctx context.Context) (*acme.Client, error) {
	text, err := k.config.Store.CertificatePart(ctx, store.AccountKey)
	if err != nil {
		return nil, err
	}
	block, _ := pem.Decode([]byte(text))
	if block == nil {
		return nil, errNoAccount
	}
	key, err := x509.ParseECPrivateKey(block.Bytes)
	return &acme.Client{Key: key, DirectoryURL: k.config.Directory, HTTPClient: k.config.Client, UserAgent: "charms-server"}, err
}

// challenge returns what the authority is asking for just now.
func (k *Keeper) challenge(ctx context.Context) (*acme.Client, string, error) {
	token, err := k.config.Store.CertificatePart(ctx, store.ChallengeToken)
	if err != nil || token == "" {
		return nil, "", errors.Join(errors.New("no ACME challenge is under way"), err)
	}
	client, err := k.client(ctx)
	return client, token, err
}

// register makes the account, unless the authority has it already.
func (k *Keeper) register(ctx context.Context) (*acme.Client, error) {
	client, err := k.client(ctx)
	if errors.Is(err, errNoAccount) {
		var text []byte
		if _, text, err = newKey(); err == nil {
			err = k.config.Store.SetCertificatePart(ctx, store.AccountKey, string(text))
		}
		if err == nil {
			client, err = k.client(ctx)
		}
	}
	if err != nil {
		return nil, err
	}
	var account acme.Account
	if k.config.Email != "" {
		account.Contact = []string{"mailto:" + k.config.Email}
	}
	if _, err := client.Register(ctx, &account, acme.AcceptTOS); err != nil && !errors.Is(err, acme.ErrAccountAlreadyExists) {
		return nil, err
	}
	return client, nil
}

// order gets a certificate, and stores it.
func (k *Keeper) order(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, orderWithin)
	defer cancel()
	client, err := k.register(ctx)
	if _, unanswered := errors.AsType[*url.Error](err); unanswered {
		return fmt.Errorf("%w: %w", errUnreached, err)
	}
	if err != nil {
		return err
	}
	var causes error
	for _, kind := range k.config.Challenges {
		order, err := k.authorise(ctx, client, kind)
		if err == nil {
			return k.collect(ctx, client, order)
		}
		causes = errors.Join(causes, fmt.Errorf("%s: %w", kind, err))
	}
	return causes
}

// authorise places an order, and proves its names one after another.
func (k *Keeper) authorise(ctx context.Context, client *acme.Client, kind string) (*acme.Order, error) {
	order, err := client.AuthorizeOrder(ctx, acme.DomainIDs(k.config.Names...))
	if err != nil {
		return nil, err
	}
	defer func() { _ = k.config.Store.SetCertificatePart(ctx, store.ChallengeToken, "") }() // a token that stays proves nothing
	for _, address := range order.AuthzURLs {
		name, err := client.GetAuthorization(ctx, address)
		if err != nil {
			return nil, err
		}
		if name.Status == acme.StatusValid {
			continue
		}
		i := slices.IndexFunc(name.Challenges, func(c *acme.Challenge) bool { return c.Type == kind })
		if i < 0 {
			return nil, errors.New("the authority does not offer this challenge")
		}
		if err := k.config.Store.SetCertificatePart(ctx, store.ChallengeToken, name.Challenges[i].Token); err != nil {
			return nil, err
		}
		if _, err := client.Accept(ctx, name.Challenges[i]); err != nil {
			return nil, err
		}
		if _, err := client.WaitAuthorization(ctx, address); err != nil {
			return nil, err
		}
	}
	_, err = client.WaitOrder(ctx, order.URI)
	return order, err
}

// collect has a new key certified. It is never the key that peers have pinned.
func (k *Keeper) collect(ctx context.Context, client *acme.Client, order *acme.Order) error {
	key, keyText, err := newKey()
	if err != nil {
		return err
	}
	request, err := x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{DNSNames: k.config.Names}, key)
	if err != nil {
		return err
	}
	chain, _, err := client.CreateOrderCert(ctx, order.FinalizeURL, request, true)
	if err != nil {
		// Package acme loses an order whose authority does not name it again, as RFC 8555 allows.
		if done, again := client.WaitOrder(ctx, order.URI); again == nil && done.CertURL != "" {
			chain, err = client.FetchCert(ctx, done.CertURL, true)
		}
	}
	if err != nil {
		return err
	}
	text := issuedText(k.config.Directory, keyText, chain)
	certificate, err := parseIssued(text)
	if err != nil {
		return fmt.Errorf("the authority's certificate cannot be used: %w", err)
	}
	k.current.Store(certificate)
	return k.config.Store.SetCertificatePart(ctx, store.Certificate, string(text))
}
