package server

import (
	"reflect"
	"testing"

	"charms/protocol"
)

// The first release wrote testdata/v1: never change it.
func TestTheFirstReleasesProbeIdentityOpens(t *testing.T) {
	got, _, err := loadProbeIdentity("testdata/v1", "")
	want := probeIdentity{
		Version: 1, Servers: []string{"charms.example:7443", "[2001:db8::1]:7443"},
		Fingerprint: protocol.Fingerprint{0xab, 1}, Cookie: "example-cookie",
	}
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
}
