package protocol

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"charms/internal/testenv/property"
)

// sealed wraps a Header and Body in a Message with the right Trailer.
func sealed(parts string) []byte {
	head := "<Message>" + parts
	return []byte(head + `<Trailer md5="` + checksum([]byte(head)) + `"/></Message>`)
}

func withBody(name, body string) []byte {
	return sealed(`<Header version="1" type="` + name + `" sequence="1"/><Body>` + body + `</Body>`)
}

func TestUnmarshalRefuses(t *testing.T) {
	good := withBody("Request", "<Stream>a</Stream>")
	for name, c := range map[string]struct {
		data []byte
		want error
	}{
		"nothing":       {nil, ErrMalformed},
		"not XML":       {[]byte("GET / HTTP/1.1"), ErrMalformed},
		"cut short":     {good[:len(good)-4], ErrMalformed},
		"two messages":  {slices.Concat(good, good), ErrMalformed},
		"no body":       {sealed(`<Header version="1" type="Leave" sequence="1"/>`), ErrMalformed},
		"no sequence":   {sealed(`<Header version="1" type="Leave"/><Body/>`), ErrMalformed},
		"next version":  {sealed(`<Header version="2" type="Leave" sequence="1"/><Body/>`), errVersion},
		"altered":       {bytes.Replace(good, []byte(">a<"), []byte(">b<"), 1), errChecksum},
		"too long":      {withBody("Request", strings.Repeat(" ", MaxSize)), errTooLarge},
		"too many tags": {withBody("Request", strings.Repeat("<a/>", maxTags)), errTooLarge},
		"too deep":      {withBody("Leave", strings.Repeat("<a>", maxDepth)+strings.Repeat("</a>", maxDepth)), ErrMalformed},
		"entity":        {append([]byte(`<!DOCTYPE m [<!ENTITY e "x">]>`), withBody("Request", "<Stream>&e;</Stream>")...), ErrMalformed},
		"NaN":           {withBody("Report", `<Stream loss="NaN"/>`), ErrMalformed},
		"infinity":      {withBody("Report", `<Stream loss="-Inf"/>`), ErrMalformed},
		"overflow":      {withBody("Play", `<Anchor lane="256"/>`), ErrMalformed},
		"bad address":   {withBody("Session", `<Seen>example.org</Seen>`), ErrMalformed},
		"bad base64":    {withBody("Session", `<SendKey>!</SendKey>`), ErrMalformed},
		"unknown type":  {withBody("Novelty", ""), ErrUnknownType},
	} {
		if _, err := Unmarshal(c.data); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
	if errors.Is(ErrUnknownType, ErrMalformed) {
		t.Error("an unknown type counts as malformed")
	}
}

func TestUnmarshalSkipsWhatIsUnknown(t *testing.T) {
	got, err := Unmarshal(sealed(`
		<Header version="1" type="Offer" sequence="9" hops="2"/><Extra/>
		<Body colour="red"><New><Stream>no</Stream></New><!-- note -->
		<Stream lang="sv">yes</Stream><x:Stream>no</x:Stream><Rate> 12 </Rate></Body>`))
	if want := (Message{9, &Offer{Stream: "yes", Rate: 12}}); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got.Body, err)
	}
}

func TestMarshalRefuses(t *testing.T) {
	for _, body := range []Body{
		nil, (*Hello)(nil),
		&Report{Streams: []StreamReport{{Loss: math.NaN()}}},
		&Error{Reason: strings.Repeat("x", MaxSize)},
	} {
		if _, err := Marshal(Message{Body: body}); !errors.Is(err, ErrMalformed) {
			t.Errorf("%T: got %v", body, err)
		}
	}
}

func TestTextThatXMLCannotHoldStillArrives(t *testing.T) {
	got := roundTrip(t, Message{Body: &Close{Reason: "a\x00b\xffc"}})
	if reason := got.Body.(*Close).Reason; reason != "a\ufffdb\ufffdc" {
		t.Errorf("got %q", reason)
	}
}

func TestResumeOfTwoThousandSessionsFits(t *testing.T) {
	session := SessionState{
		Session: math.MaxInt64, Stream: StreamName(strings.Repeat("å", MaxNameLength)), Side: SideRelayer, Peer: 1e6,
		Role: Candidate, Fill: true, Tunnel: true, State: Punching, Path: PathSearched, Channels: Channels,
	}
	want := Message{Body: &Resume{Sessions: slices.Repeat([]SessionState{session}, 2000)}}
	if !reflect.DeepEqual(roundTrip(t, want), want) {
		t.Error("it changed on the way")
	}
}

func roundTrip(t interface{ Fatal(...any) }, m Message) Message {
	data, err := Marshal(m)
	if err == nil {
		m, err = Unmarshal(data)
	}
	if err != nil {
		t.Fatal(err)
	}
	return m
}

func TestEveryFieldSurvives(t *testing.T) {
	property.Check(t, func(t *rapid.T) {
		for _, name := range slices.Sorted(maps.Keys(layouts)) {
			value := reflect.New(layouts[name].typ)
			fill(t, value.Elem())
			want := Message{rapid.Uint32().Draw(t, "seq"), value.Interface().(Body)}
			if got := roundTrip(t, want); !reflect.DeepEqual(got, want) {
				t.Fatalf("got %+v, want %+v", got.Body, want.Body)
			}
		}
	})
}

func fill(t *rapid.T, v reflect.Value) {
	switch {
	case v.Type() == reflect.TypeFor[netip.Addr]():
		v.Set(reflect.ValueOf(netip.AddrFrom16(rapid.Make[[16]byte]().Draw(t, "ip"))))
	case v.Type() == reflect.TypeFor[netip.AddrPort]():
		v.Set(reflect.ValueOf(netip.AddrPortFrom(netip.AddrFrom4(rapid.Make[[4]byte]().Draw(t, "ip")), rapid.Uint16().Draw(t, "port"))))
	case v.Kind() == reflect.String:
		v.SetString(rapid.StringOf(rapid.RuneFrom([]rune("a <>&\"']\r\n\tå\u2028😀"))).Draw(t, "text"))
	case v.Kind() == reflect.Bool:
		v.SetBool(rapid.Bool().Draw(t, "bool"))
	case v.CanInt():
		v.SetInt(rapid.Int64().Draw(t, "int"))
	case v.CanUint():
		v.SetUint(rapid.Uint64().Draw(t, "uint"))
	case v.CanFloat():
		v.SetFloat(rapid.Float64().Draw(t, "float"))
	case v.Kind() == reflect.Slice:
		for i := range rapid.IntRange(0, 2).Draw(t, "length") {
			v.Set(reflect.Append(v, reflect.Zero(v.Type().Elem())))
			fill(t, v.Index(i))
		}
	default:
		for i := range v.NumField() {
			fill(t, v.Field(i))
		}
	}
}

func TestSecretsDoNotPrint(t *testing.T) {
	secret, key := Secret("hunter2"), Key("hunter2")
	var out bytes.Buffer
	fmt.Fprintf(&out, "%v %+v %#v %s %q %s", Hello{Secret: secret}, Session{SendKey: key}, Hello{Cookie: secret}, secret, secret, key)
	slog.New(slog.NewJSONHandler(&out, nil)).Info("", "secret", secret, "key", key)
	for _, form := range []string{"hunter2", "104 117", "aHVudGVy"} {
		if strings.Contains(out.String(), form) {
			t.Errorf("%q shows in %s", form, &out)
		}
	}
}

func FuzzUnmarshal(f *testing.F) {
	for _, line := range recorded(f) {
		f.Add(line[len("<Message>"):bytes.LastIndex(line, []byte(trailerStart))])
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if _, err := Unmarshal(data); err != nil && !errors.Is(err, ErrMalformed) && !errors.Is(err, ErrUnknownType) {
			t.Fatalf("an error of no known kind: %v", err)
		}
		// Sealing gets the fuzzer past the checksum.
		m, err := Unmarshal(sealed(string(data)))
		if err != nil || len(data) > MaxSize/8 {
			return
		}
		if again := roundTrip(t, m); !reflect.DeepEqual(again, m) {
			t.Fatalf("%+v became %+v", m.Body, again.Body)
		}
	})
}

func BenchmarkRoundTrip(b *testing.B) {
	for _, body := range exchangeV1() {
		if name := body.messageType(); name == "Report" || name == "Session" || name == "Punch" {
			b.Run(name, func(b *testing.B) {
				b.ReportAllocs()
				for b.Loop() {
					roundTrip(b, Message{Body: body})
				}
			})
		}
	}
}
