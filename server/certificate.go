package server

import (
	"crypto/tls"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"charms/internal/control"
)

// reloadEvery picks up a renewed certificate without a restart.
const reloadEvery = time.Minute

// certificate serves the admin's own certificate beside the pinned key.
type certificate struct {
	certFile, keyFile string
	pinned            tls.Certificate
	log               *slog.Logger

	config atomic.Pointer[tls.Config]
	loaded atomic.Pointer[time.Time]
}

func (c *certificate) load() error {
	c.loaded.Store(new(time.Now()))
	own, err := tls.LoadX509KeyPair(c.certFile, c.keyFile)
	if err != nil {
		return fmt.Errorf("cannot use the certificate %s with the key %s (%w): both must be PEM files that this user can read", c.certFile, c.keyFile, err)
	}
	c.config.Store(control.ServerTLS(c.pinned, &own))
	return nil
}

func (c *certificate) get(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	if loaded := c.loaded.Load(); time.Since(*loaded) > reloadEvery && c.loaded.CompareAndSwap(loaded, new(time.Now())) {
		if err := c.load(); err != nil {
			c.log.Warn("the certificate that was read earlier stays in use", "cause", err)
		}
	}
	return c.config.Load().GetCertificate(hello)
}
