// Package srtend is this peer's end of an SRT connection, for sources and outputs alike.
// Nothing that it returns quotes a passphrase or a stream ID.
package srtend

import (
	"context"
	"crypto/subtle"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"time"

	srt "github.com/datarhei/gosrt"

	"charms/internal/netio"
)

// ErrRejected says that a listener was reached, and did not take the call.
var ErrRejected = errors.New("the other side refuses the call: check the stream ID and the passphrase, and that it is not busy")

// End is a checked srt:// URL.
type End struct {
	// Host is empty for a listener on every address.
	Host    string
	Port    uint16
	Listens bool
	config  srt.Config
}

// Parse takes a URL as srt-live-transmit does.
func Parse(u *url.URL) (End, error) {
	e := End{Host: u.Hostname(), config: srt.DefaultConfig()}
	if addr, _ := netip.ParseAddr(e.Host); e.Host == "" || addr.IsUnspecified() {
		e.Listens = true
	}
	port, err := strconv.ParseUint(u.Port(), 10, 16)
	if err != nil || port == 0 {
		return End{}, errors.New("give a port, as in srt://192.168.1.20:9000")
	}
	e.Port = uint16(port)
	query := u.RawQuery
	if u.Fragment != "" { // a stream ID often starts with #!::
		query += "#" + u.EscapedFragment()
	}
	for option := range strings.SplitSeq(query, "&") {
		name, value, _ := strings.Cut(option, "=")
		if plain, err := url.PathUnescape(value); err == nil {
			value = plain
		}
		if err := e.set(name, value); err != nil {
			return End{}, err
		}
	}
	if _, err := netip.ParseAddr(e.Host); e.Listens && e.Host != "" && err != nil {
		return End{}, errors.New("a listener needs an address of this machine or none, as in srt://:9000")
	}
	if !e.Listens && e.Host == "" {
		return End{}, errors.New("a caller needs the other side's name or address")
	}
	return e, e.config.Validate()
}

func (e *End) set(name, value string) error {
	switch name {
	case "", "pkt_size", "transtype": // encoders' manuals add these, and the usual values are ours
	case "mode":
		if e.Listens = value == "listener"; !e.Listens && value != "caller" {
			return errors.New("its mode is caller or listener")
		}
	case "streamid":
		e.config.StreamId = value
	case "passphrase":
		if len(value) < srt.MIN_PASSPHRASE_SIZE || len(value) > srt.MAX_PASSPHRASE_SIZE {
			return fmt.Errorf("its passphrase needs %d to %d characters", srt.MIN_PASSPHRASE_SIZE, srt.MAX_PASSPHRASE_SIZE)
		}
		e.config.Passphrase = value
	case "pbkeylen": // the other side's choice is taken; gosrt cannot call with one of its own
	case "latency":
		ms, err := strconv.ParseUint(value, 10, 16)
		if err != nil {
			return errors.New("its latency is in milliseconds, up to 65535; ffmpeg and OBS count in microseconds")
		}
		e.config.Latency = time.Duration(ms) * time.Millisecond
	default: // it may be a passphrase under a misspelt name
		return errors.New("its options are mode, streamid, passphrase and latency")
	}
	return nil
}

func (e End) address() string { return net.JoinHostPort(e.Host, strconv.Itoa(int(e.Port))) }

func (e End) String() string { return "srt://" + e.address() }

// Guarded reports whether a listener asks anything of its callers.
func (e End) Guarded() bool { return e.config.Passphrase != "" || e.config.StreamId != "" }

// Dial calls the other side.
func (e End) Dial(ctx context.Context) (srt.Conn, error) {
	conn, err := srt.DialWithContext(ctx, "srt", e.address(), e.config)
	switch {
	case err == nil || ctx.Err() != nil:
		return conn, err
	case strings.HasPrefix(err.Error(), "connection rejected"):
		return nil, ErrRejected
	}
	return nil, fmt.Errorf("no SRT listener answers (%w); check its address, and that it is on", err)
}

// Listen opens a listener's port.
func (e End) Listen() (srt.Listener, error) {
	// gosrt shares its port, so another listener there would take the calls unnoticed.
	addr, _ := netip.ParseAddr(e.Host)
	probe, err := netio.System().ListenUDP(netip.AddrPortFrom(addr, e.Port), netio.Options{})
	if err != nil {
		return nil, err
	}
	_ = probe.Close()
	return srt.Listen("srt", e.address(), e.config)
}

// Next waits for a listener's next caller, which must then be rejected or accepted.
func Next(listener srt.Listener) (request srt.ConnRequest, err error) {
	for request == nil && err == nil {
		func() {
			defer func() { _ = recover() }() // gosrt panics at a handshake whose last extension is cut short
			request, err = listener.Accept2()
		}()
	}
	return request, err
}

// Vet rejects a caller that lacks the stream ID or the passphrase, and says why.
func (e End) Vet(request srt.ConnRequest) error {
	switch id, secret := e.config.StreamId, e.config.Passphrase; {
	case id != "" && subtle.ConstantTimeCompare([]byte(request.StreamId()), []byte(id)) == 0:
		request.Reject(srt.REJX_NOTFOUND)
		return errors.New("its stream ID is wrong")
	case request.IsEncrypted() && secret == "":
		request.Reject(srt.REJ_UNSECURE)
		return errors.New("it has a passphrase, and none is set here")
	case !request.IsEncrypted() && secret != "":
		request.Reject(srt.REJ_UNSECURE)
		return errors.New("it has no passphrase")
	case secret != "" && request.SetPassphrase(secret) != nil:
		request.Reject(srt.REJ_BADSECRET)
		return errors.New("its passphrase is wrong")
	}
	return nil
}
