package ingest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"path"
	"strings"
	"time"

	"github.com/icholy/digest"

	"charms/peer/internal/stream"
)

const (
	// tuneLimit is how long a server may take to its first bytes: it may have to turn a dish, or wake a card.
	tuneLimit = 20 * time.Second
	readSize  = 16 << 10
)

var errStalled = errors.New("the server sends nothing; check that it has a signal")

func parseHTTP(text string) (location, error) {
	u, err := url.Parse(text)
	if err != nil || u.Hostname() == "" { // the error would quote the password
		return location{}, errors.New("the http:// source is wrong: write it like http://USER:PASSWORD@192.168.1.20:9981/stream, " + escapeAdvice)
	}
	if err, known := map[string]error{".sdp": errDescription, ".m3u8": errPlaylist}[strings.ToLower(path.Ext(u.Path))]; known {
		return location{}, fmt.Errorf("the %s:// source is wrong: %w", u.Scheme, err)
	}
	// Some servers have a password or a token in the path, so only udpxy's group is taken from it.
	name := cmp.Or(tidy(u.Hostname()), "stream")
	if in, _, err := parseInput(path.Base(u.Path), defaultUDPPort); err == nil && in.Addr.Addr().IsMulticast() {
		name = addrName(in.Addr)
	}
	return location{scheme: schemeHTTP, name: name, http: u}, nil
}

// download keeps MPEG-TS coming from a web server.
type download struct {
	conduit *conduit
	client  *http.Client
	url     url.URL // without its user
	user    *url.Userinfo
}

func (s *Source) runHTTP(ctx context.Context, publisher stream.Publisher) error {
	d := download{conduit: s.newConduit(publisher), url: *s.location.http, user: s.location.http.User}
	defer d.conduit.close()
	d.url.User = nil
	d.client = &http.Client{
		Transport: &http.Transport{
			DialContext: func(ctx context.Context, _, address string) (net.Conn, error) {
				return s.config.Network.DialTCP(ctx, address)
			},
			DisableKeepAlives: true, DisableCompression: true, MaxResponseHeaderBytes: maxHead, TLSHandshakeTimeout: tuneLimit,
		},
		CheckRedirect: func(next *http.Request, earlier []*http.Request) error {
			if len(earlier) > maxRedirects {
				return errRedirects
			}
			next.Header.Del("Referer") // it would hold the token
			return nil
		},
	}
	return s.redial(ctx, d.address(), func() (bool, error) { return d.attempt(ctx) })
}

// address is the URL without what may be secret.
func (d *download) address() string { return d.url.Scheme + "://" + d.url.Host }

func (d *download) attempt(ctx context.Context) (heard bool, err error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	watchdog := time.AfterFunc(tuneLimit, func() { cancel(errStalled) })
	defer watchdog.Stop()
	response, err := d.ask(ctx)
	if err != nil {
		return false, explainHTTP(ctx, err)
	}
	defer response.Body.Close()
	if err := checkAnswer(response); err != nil {
		return false, err
	}
	turn, err := d.conduit.enter(d.address(), func() { cancel(errReplaced) })
	if err != nil {
		return false, err
	}
	for buffer := make([]byte, readSize); ; {
		n, err := response.Body.Read(buffer)
		if n > 0 {
			watchdog.Reset(silenceLimit)
			if err := turn.write(buffer[:n], 0); err != nil {
				return turn.leave(err)
			}
		}
		if err != nil {
			return turn.leave(explainHTTP(ctx, err))
		}
	}
}

// ask gives the password only when the server asks, and by digest where it takes that.
func (d *download) ask(ctx context.Context) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, d.url.String(), nil)
	if err != nil {
		return nil, err
	}
	request.Header.Set("User-Agent", "CHARMS")
	response, err := d.client.Do(request)
	if err != nil || d.user == nil || !denies(response) || response.Request.URL.Host != d.url.Host {
		return response, err
	}
	_ = response.Body.Close()
	request = response.Request.Clone(ctx)
	password, _ := d.user.Password()
	request.SetBasicAuth(d.user.Username(), password)
	if challenge, err := digest.FindChallenge(response.Header); err == nil {
		answer, err := digest.Digest(challenge, digest.Options{
			Method: request.Method, URI: request.URL.RequestURI(), Count: 1, Username: d.user.Username(), Password: password,
		})
		if err != nil {
			return nil, err
		}
		request.Header.Set("Authorization", answer.String())
	}
	return d.client.Do(request)
}

func denies(response *http.Response) bool {
	return response.StatusCode == http.StatusUnauthorized || response.StatusCode == http.StatusForbidden
}

func checkAnswer(response *http.Response) error {
	switch code := response.StatusCode; {
	case denies(response):
		return deniedError{errors.New("the server refuses the user name, password or token; give the first two as http://USER:PASSWORD@HOST")}
	case code == http.StatusNotFound:
		return errors.New("the server has no stream at that path; its manual or playlist gives the right one")
	case code != http.StatusOK:
		return fmt.Errorf("the server answers %d %s; it may have no free tuner, or no signal", code, http.StatusText(code))
	case response.ContentLength > maxHead && response.Header.Get("Last-Modified") != "": // it would come all at once
		return errors.New("that is a file, and not a live stream: play it to the relayer with ffmpeg -re")
	}
	return nil
}

func explainHTTP(ctx context.Context, err error) error {
	var quoting *url.Error
	if errors.As(err, &quoting) {
		err = quoting.Err
	}
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return errors.New("the server has ended the stream")
	}
	return explainConnection("the server", err)
}
