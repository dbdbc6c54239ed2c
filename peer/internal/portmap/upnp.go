package portmap

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/beevik/etree"

	"charms/internal/netio"
)

const (
	// A router of version 2 answers a search for version 1 too.
	search = "M-SEARCH * HTTP/1.1\r\nHOST: 239.255.255.250:1900\r\nMAN: \"ssdp:discover\"\r\nMX: 1\r\n" +
		"ST: urn:schemas-upnp-org:device:InternetGatewayDevice:1\r\n\r\n"
	// httpWithin allows for a small router that is busy.
	httpWithin = 5 * time.Second
	maxAnswer  = 256 << 10
	// portTries is how many external ports are tried, when other machines have them.
	portTries = 4
)

var (
	ssdpGroup = netip.MustParseAddrPort("239.255.255.250:1900")
	// mappingService matches the services that map ports.
	mappingService = regexp.MustCompile(`^urn:schemas-upnp-org:service:WAN(IP|PPP)Connection:\d$`)
)

// upnpError is the code with which an action failed.
type upnpError int

const (
	portTaken     upnpError = 718
	onlyPermanent upnpError = 725
)

func (e upnpError) Error() string { return fmt.Sprintf("refused with code %d", int(e)) }

// upnp speaks to an Internet Gateway Device.
type upnp struct {
	*lan
	// services are those still worth asking. A router lists one for each kind of line that it could have.
	services []service
	// permanent is set for a router that knows no leases.
	permanent bool
}

type service struct{ kind, control string }

// argument is one of an action's, which go in a fixed order.
type argument struct{ name, value string }

func (*upnp) name() string { return "UPnP" }

func (u *upnp) add(ctx context.Context, internal, wish uint16) (grant, error) {
	if u.services == nil {
		if err := u.discover(ctx); err != nil {
			return grant{}, err
		}
	}
	for tried := 1; ; {
		seconds := int(lease.Seconds())
		if u.permanent {
			seconds = 0
		}
		err := u.act(ctx, "AddPortMapping", append(identify(wish),
			argument{"NewInternalPort", strconv.Itoa(int(internal))}, argument{"NewInternalClient", u.Local.String()},
			argument{"NewEnabled", "1"}, argument{"NewPortMappingDescription", "CHARMS"}, argument{"NewLeaseDuration", strconv.Itoa(seconds)}))
		switch code, refused := errors.AsType[upnpError](err); {
		case err == nil:
			return grant{external: wish, lasts: lease}, nil
		case code == onlyPermanent && !u.permanent:
			u.permanent = true
		case code == portTaken && tried < portTries:
			const dynamicPorts = 49152
			wish, tried = dynamicPorts+rand.N[uint16](1<<16-dynamicPorts), tried+1
		case refused && len(u.services) > 1:
			u.services = u.services[1:]
		default:
			return grant{}, err
		}
	}
}

func (u *upnp) remove(ctx context.Context, _, external uint16) {
	_ = u.act(ctx, "DeletePortMapping", identify(external)) // or else its lease ends
}

func identify(external uint16) []argument {
	return []argument{{"NewRemoteHost", ""}, {"NewExternalPort", strconv.Itoa(int(external))}, {"NewProtocol", "UDP"}}
}

func (u *upnp) discover(ctx context.Context) error {
	// Some routers hear only the group, and some networks do not carry it.
	answer, err := u.ask(ctx, func(b []byte) bool { return location(b) != nil },
		netio.Datagram{Data: []byte(search), Addr: netip.AddrPortFrom(u.Gateway, ssdpGroup.Port())},
		netio.Datagram{Data: []byte(search), Addr: ssdpGroup})
	if err != nil {
		return err
	}
	base := location(answer)
	description, _, err := u.fetch(ctx, http.MethodGet, base.String(), http.Header{}, nil)
	if err != nil {
		return err
	}
	if given, err := url.Parse(textOf(&description.Element, "//URLBase")); err == nil && given.Host != "" {
		base = given
	}
	for _, element := range description.FindElements("//service") {
		kind := textOf(element, "serviceType")
		if control, err := base.Parse(textOf(element, "controlURL")); err == nil && mappingService.MatchString(kind) {
			u.services = append(u.services, service{kind: kind, control: control.String()})
		}
	}
	if u.services == nil {
		return errors.New("it has no service for that")
	}
	return nil
}

// location returns where an answer to a search says that the device is described, or nil.
func location(answer []byte) *url.URL {
	response, err := http.ReadResponse(bufio.NewReader(bytes.NewReader(answer)), nil)
	if err != nil {
		return nil
	}
	found, _ := response.Location()
	return found
}

func (u *upnp) act(ctx context.Context, action string, arguments []argument) error {
	document := etree.NewDocument()
	document.WriteSettings.CanonicalEndTags = true // some routers miss an argument written as <a/>
	document.CreateProcInst("xml", `version="1.0"`)
	envelope := document.CreateElement("s:Envelope")
	envelope.CreateAttr("xmlns:s", "http://schemas.xmlsoap.org/soap/envelope/")
	envelope.CreateAttr("s:encodingStyle", "http://schemas.xmlsoap.org/soap/encoding/")
	call, to := envelope.CreateElement("s:Body").CreateElement("u:"+action), u.services[0]
	call.CreateAttr("xmlns:u", to.kind)
	for _, a := range arguments {
		call.CreateElement(a.name).SetText(a.value)
	}
	body, err := document.WriteToBytes()
	if err != nil {
		return err
	}
	header := http.Header{"Content-Type": {`text/xml; charset="utf-8"`}, "SOAPAction": {`"` + to.kind + "#" + action + `"`}}
	answer, status, err := u.fetch(ctx, http.MethodPost, to.control, header, body)
	if err != nil || status == http.StatusOK {
		return err
	}
	if code, err := strconv.Atoi(textOf(&answer.Element, "//errorCode")); err == nil {
		status = code
	}
	return upnpError(status)
}

// fetch returns as much of the answer as is XML.
func (u *upnp) fetch(ctx context.Context, method, address string, header http.Header, body []byte) (*etree.Document, int, error) {
	ctx, cancel := context.WithTimeout(ctx, httpWithin)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, method, address, bytes.NewReader(body))
	if err != nil || request.URL.Scheme != "http" || request.URL.Hostname() != u.Gateway.String() {
		return nil, 0, errors.New("it points to another machine")
	}
	request.Header = header
	transport := &http.Transport{DisableKeepAlives: true, DialContext: func(_ context.Context, _, to string) (net.Conn, error) {
		return u.network.DialTCP(ctx, to)
	}}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return nil, 0, err
	}
	defer response.Body.Close()
	document := etree.NewDocument()
	document.ReadSettings.Permissive = true
	_, _ = document.ReadFrom(io.LimitReader(response.Body, maxAnswer))
	return document, response.StatusCode, nil
}

func textOf(element *etree.Element, path string) string {
	if found := element.FindElement(path); found != nil {
		return strings.TrimSpace(found.Text())
	}
	return ""
}
