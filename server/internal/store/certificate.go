package store

import (
	"context"
	"database/sql"
)

// CertificatePart names one of the things that the servers of a database share to get a certificate by ACME.
type CertificatePart string

// The parts.
const (
	AccountKey     CertificatePart = "acme_account_key"
	ChallengeToken CertificatePart = "acme_token"
	Certificate    CertificatePart = "acme_certificate" // with its key
)

// CertificatePart returns "" for a part that was never set.
func (s *Store) CertificatePart(ctx context.Context, part CertificatePart) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, readTimeout) // strangers ask for the token, and must not pile up
	defer cancel()
	value, err := setting(ctx, s.reader, string(part))
	return value, s.explain(err)
}

// SetCertificatePart replaces a part.
func (s *Store) SetCertificatePart(ctx context.Context, part CertificatePart, value string) error {
	return s.write(ctx, func(ctx context.Context, tx *sql.Tx) error { return putSetting(ctx, tx, string(part), value) })
}
