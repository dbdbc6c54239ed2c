package protocol

import (
	"bytes"
	"net/netip"
	"os"
	"reflect"
	"slices"
	"testing"
	"time"
)

// recorded returns the lines of testdata/exchange-v1.xml, which the first
// release wrote. Never change that file: programs in the field still speak it.
func recorded(tb testing.TB) [][]byte {
	tb.Helper()
	data, err := os.ReadFile("testdata/exchange-v1.xml")
	if err != nil {
		tb.Fatal(err)
	}
	return slices.Collect(bytes.Lines(data))
}

// exchangeV1 is what those lines mean.
func exchangeV1() []Body {
	const ms = time.Millisecond
	addr := netip.MustParseAddrPort
	media := Media{Title: "Fysik <1> & “vågor”", Tracks: []Track{
		{Kind: "video", Formats: []Format{{PayloadType: 96, Encoding: "H264", ClockRate: 90000, Params: "packetization-mode=1"}}},
		{Kind: "audio", Formats: []Format{{PayloadType: 97, Encoding: "opus", ClockRate: 48000, Channels: 2}, {}}},
		{Kind: "video", Bare: true},
	}}
	reach := Reach{
		UDP: true, NAT: true, Mapping: EndpointIndependent, Filtering: AddressAndPortDependent, NoPortSearch: true,
		Endpoints: []Endpoint{{Addr: addr("192.168.1.2:5000")}, {Channel: 4, Addr: addr("[2001:db8::7]:5004"), Public: true}},
	}
	offer := Offer{Stream: "physics", Source: true, Media: media, Rate: 2_500_000}
	state := SessionState{
		Session: 1 << 62, Stream: "physics", Side: SideHost, Peer: 3, Role: Backup, Fill: true, Tunnel: true,
		State: Lost, Path: PathSearched, Channels: 5, Reason: "said \"no\"\tand\nleft",
	}
	return []Body{
		&Hello{Secret: "example-secret", Cookie: "example-cookie", Name: "<script>", Role: RoleRelayer, Software: "1.0.0"},
		&Welcome{
			Node: 7, Name: "'; --", Cookie: "example-cookie", Role: RoleHost, Servers: []string{"charms.example:7443", "192.0.2.1:7443"},
			STUN: []netip.AddrPort{addr("192.0.2.1:3478"), addr("[2001:db8::1]:3478")}, Uplink: 10e9, ReportEvery: 5 * time.Second,
		},
		&Error{Code: CodeConflict, Reason: "on air with other media", Stream: "physics"},
		&Resume{Offers: []Offer{offer}, Requests: []Request{{Stream: "a"}, {Stream: "b"}}, Sessions: []SessionState{state}},
		&Profile{
			Reach: reach, Relay: true, MaxHosts: 12, Uplink: 50e6, UplinkFixed: true, RTT: 40 * ms,
			Page: addr("192.168.1.2:8080"), RTSP: addr("192.168.1.2:8554"),
		},
		&offer,
		&Withdraw{Stream: "physics"},
		&Request{Stream: "physics"},
		&Release{Stream: "physics"},
		&Waiting{Stream: "physics", Reason: "every relayer is full"},
		&Subscribe{Stream: "physics", Off: true},
		&Describe{Stream: "physics", Media: media},
		&Browse{},
		&Catalog{Streams: []Listing{{Name: "physics", Title: "=1+1", Rate: 300e3}}},
		&MeasureRequest{},
		&MeasureGrant{Addrs: []netip.AddrPort{addr("192.0.2.1:3478")}, Ticket: Key{0, 1, 254, 255}, Max: 100e6, Valid: 10 * time.Second},
		&Measured{Uplink: 8e6},
		&Leave{},
		&Report{Viewers: 30, Streams: []StreamReport{{
			Stream: "physics", Health: Repairing, Rate: 2e6, RTT: 41 * ms, Jitter: 1500 * time.Microsecond, Loss: 0.0125,
			Packets: 1000, ReceivedBytes: 5 << 32, RelayedBytes: 6 << 32, Viewers: 29,
			Dish: LossCount{1, 2}, Socket: LossCount{3, 4}, Path: LossCount{5, 6}, Congestion: LossCount{7, 8},
		}}},
		&Session{
			ID: 99, Stream: "physics", Media: media, Rate: 2e6, Role: Candidate, Side: SideRelayer, Fill: true,
			Peer: 8, PeerName: "room 12", Reach: reach, Seen: netip.MustParseAddr("198.51.100.4"), Search: true, Tunnel: true,
			SendKey: Key("sixteen bytes: a"), ReceiveKey: Key("sixteen bytes: b"), CheckKey: Key("sixteen bytes: c"),
		},
		&Primed{Session: 99},
		&Punch{Session: 99},
		&state,
		&Assign{Session: 99, Role: Main},
		&Switched{Stream: "physics", From: 98, To: 99, Cause: CauseSilence, Pause: 160 * ms},
		&Close{Session: 98, Reason: "replaced"},
		&ProbePath{Session: 99, Max: 6e6},
		&PathProbed{Session: 99, Available: 5e6, RTT: 38 * ms},
		&Play{Turn: 3, Opening: true, Anchors: []Anchor{{Lane: 2, Packets: []byte{1, 2, 3, 4, 5, 6}, Age: 120 * ms}}},
		&Playing{Turn: 3, Full: true, From: 1 << 40, Lanes: []LaneStart{{Lane: 255, First: 1<<32 - 1, Live: 17}}},
		&Pause{Turn: 4},
	}
}

func TestRecordedExchangeKeepsItsMeaning(t *testing.T) {
	lines, bodies := recorded(t), exchangeV1()
	if len(lines) != len(bodies) {
		t.Fatalf("%d lines for %d messages", len(lines), len(bodies))
	}
	for i, body := range bodies {
		got, err := Unmarshal(lines[i])
		if want := (Message{uint32(i + 1), body}); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("line %d: got %+v, %v; want %+v", i+1, got.Body, err, body)
		}
	}
}

// The other direction: an old program must find in our messages what it used to.
func TestRecordedExchangeIsStillWritten(t *testing.T) {
	lines := recorded(t)
	for i, body := range exchangeV1() {
		got, err := Marshal(Message{uint32(i + 1), body})
		if want := bytes.TrimSpace(lines[i]); err != nil || !bytes.Equal(got, want) {
			t.Errorf("line %d: got %s, %v; want %s", i+1, got, err, want)
		}
	}
}
