package control

import (
	"os"
	"testing"

	"charms/protocol"
)

// The first release wrote testdata/v1: never change it.
func TestAFirstJoinGoesOnAfterAnUpgrade(t *testing.T) {
	first := FirstJoin{Dir: t.TempDir()}
	if err := os.CopyFS(first.Dir, os.DirFS("testdata/v1")); err != nil {
		t.Fatal(err)
	}
	if got := first.Cookie(protocol.Fingerprint{0xab, 1}); got != "QTMCQNEAXLEXI5ARJKU4HQ3O5S" {
		t.Errorf("got the cookie %s", string(got))
	}
}
