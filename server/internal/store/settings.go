package store

import (
	"context"
	"crypto/subtle"
	"database/sql"
	"encoding/base64"
	"errors"

	"charms/protocol"
)

// The names of settings.
const (
	settingKey           = "server_key"
	settingFingerprint   = "fingerprint"
	settingAdmin         = "admin_token_hash"
	settingProgramme     = "programme"
	settingEndings       = "ended_streams"
	settingWebhook       = "webhook_url"
	settingWebhookSecret = "webhook_secret"
	settingTidied        = "tidied_at"
	settingHold          = "tidy_not_before"
)

// setting returns "" for one that was never set.
func setting(ctx context.Context, q querier, name string) (value string, err error) {
	err = q.QueryRowContext(ctx, "SELECT value FROM settings WHERE name = $1", name).Scan(&value)
	if errors.Is(err, sql.ErrNoRows) {
		return "", nil
	}
	return value, err
}

func putSetting(ctx context.Context, tx *sql.Tx, name, value string) error {
	_, err := tx.ExecContext(ctx, "INSERT INTO settings (name, value) VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET value = excluded.value", name, value)
	return err
}

// settle returns a setting, after storing what choose returns if there is none.
func (s *Store) settle(ctx context.Context, name string, choose func() (string, error)) (string, error) {
	value, err := setting(ctx, s.reader, name)
	if err != nil || value != "" {
		return value, s.explain(err)
	}
	var settled string
	err = s.write(ctx, func(ctx context.Context, tx *sql.Tx) (err error) {
		if settled, err = setting(ctx, tx, name); err != nil || settled != "" {
			return err
		}
		if settled, err = choose(); err != nil {
			return err
		}
		return putSetting(ctx, tx, name, settled)
	})
	if err != nil {
		return "", err
	}
	return settled, nil
}

// ServerKey returns the private key that all servers of this database share,
// in the form that generate, called at the first start alone, gave it.
func (s *Store) ServerKey(ctx context.Context, generate func() ([]byte, error)) ([]byte, error) {
	text, err := s.settle(ctx, settingKey, func() (string, error) {
		key, err := generate()
		return base64.StdEncoding.EncodeToString(key), err
	})
	if err != nil {
		return nil, err
	}
	key, err := base64.StdEncoding.DecodeString(text)
	if err != nil {
		return nil, s.damaged("the server's key cannot be read")
	}
	return key, nil
}

// InitAdminToken makes the admin token unless there is one. It is handed to
// keep, and takes effect only if that succeeds. Only its hash is stored.
func (s *Store) InitAdminToken(ctx context.Context, keep func(protocol.Secret) error) error {
	_, err := s.settle(ctx, settingAdmin, func() (string, error) {
		token := newSecret()
		return hash(token), keep(token)
	})
	return err
}

// RenewAdminToken replaces the admin token, in the manner of InitAdminToken.
func (s *Store) RenewAdminToken(ctx context.Context, by Actor, keep func(protocol.Secret) error) error {
	return s.write(ctx, func(ctx context.Context, tx *sql.Tx) error {
		token := newSecret()
		if err := putSetting(ctx, tx, settingAdmin, hash(token)); err != nil {
			return err
		}
		if err := logEvent(ctx, tx, Event{Kind: kindTokenRenewed, Actor: by}); err != nil {
			return err
		}
		return keep(token)
	})
}

// IsAdminToken reports whether token is the admin token.
func (s *Store) IsAdminToken(ctx context.Context, token protocol.Secret) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, readTimeout) // strangers ask this, and must not pile up
	defer cancel()
	want, err := setting(ctx, s.reader, settingAdmin)
	return subtle.ConstantTimeCompare([]byte(want), []byte(hash(token))) == 1, s.explain(err)
}

// CalendarKey returns what opens the calendar of a private programme. It changes with the admin token.
func (s *Store) CalendarKey(ctx context.Context) (protocol.Secret, error) {
	token, err := setting(ctx, s.reader, settingAdmin)
	return protocol.Secret(hash(protocol.Secret("calendar " + token))[:32]), s.explain(err)
}

// ProgrammePublic reports whether visitors may see the programme without signing in.
func (s *Store) ProgrammePublic(ctx context.Context) (bool, error) {
	value, err := setting(ctx, s.reader, settingProgramme)
	return value == "public", s.explain(err)
}

// SetProgrammePublic makes the programme public or private.
func (s *Store) SetProgrammePublic(ctx context.Context, by Actor, public bool) error {
	value := "private"
	if public {
		value = "public"
	}
	return s.write(ctx, func(ctx context.Context, tx *sql.Tx) error {
		if err := putSetting(ctx, tx, settingProgramme, value); err != nil {
			return err
		}
		return logEvent(ctx, tx, Event{Kind: kindProgramme, Actor: by, Detail: value})
	})
}
