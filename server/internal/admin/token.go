package admin

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"charms/internal/statedir"
	"charms/protocol"
	"charms/server/internal/store"
)

// tokenFile is the admin token's file in the data folder. The database holds only its hash.
const tokenFile = "admin-token"

var errNoToken = errors.New(`it is on the server where it was made, or lost; "charms-server token --renew" makes a new one`)

// EnsureToken makes the admin token at the first start. It returns the token,
// or "" if this folder does not hold it, as on a second server of one database.
func EnsureToken(ctx context.Context, st *store.Store, dir string) (protocol.Secret, error) {
	if err := st.InitAdminToken(ctx, func(token protocol.Secret) error { return saveToken(dir, token) }); err != nil {
		return "", err
	}
	token, err := Token(ctx, st, dir)
	if errors.Is(err, errNoToken) || errors.Is(err, fs.ErrPermission) {
		return "", nil
	}
	return token, err
}

// Token returns the admin token from the data folder.
func Token(ctx context.Context, st *store.Store, dir string) (protocol.Secret, error) {
	text, err := os.ReadFile(filepath.Join(dir, tokenFile))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", fmt.Errorf("cannot read the admin token: %w", err)
	}
	token := protocol.Secret(strings.TrimSpace(string(text)))
	current, err := st.IsAdminToken(ctx, token)
	if err != nil {
		return "", err
	}
	if !current {
		return "", fmt.Errorf("the current admin token is not in %s: %w", dir, errNoToken)
	}
	return token, nil
}

// RenewToken replaces the admin token, which signs everyone out.
func RenewToken(ctx context.Context, st *store.Store, by store.Actor, dir string) (protocol.Secret, error) {
	if err := st.RenewAdminToken(ctx, by, func(token protocol.Secret) error { return saveToken(dir, token) }); err != nil {
		return "", err
	}
	return Token(ctx, st, dir)
}

func saveToken(dir string, token protocol.Secret) error {
	if err := statedir.Create(dir); err != nil {
		return err
	}
	return statedir.WriteFile(filepath.Join(dir, tokenFile), []byte(string(token)+"\n"))
}
