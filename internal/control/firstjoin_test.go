package control

import (
	"os"
	"path/filepath"
	"testing"

	"charms/protocol"
)

func TestAMadeUpCookieLastsUntilDoneAndIsForOneServer(t *testing.T) {
	dir := t.TempDir()
	afterRestart := func(server byte) protocol.Secret { return (&FirstJoin{Dir: dir}).Cookie(protocol.Fingerprint{server}) }
	first := afterRestart(1)
	if first == "" || afterRestart(1) != first {
		t.Error("the cookie did not outlast a restart")
	}
	second := afterRestart(2)
	if second == first {
		t.Error("another server was shown the same cookie")
	}
	(&FirstJoin{Dir: dir}).Done()
	if left, _ := os.ReadDir(dir); len(left) > 0 || afterRestart(2) == second {
		t.Errorf("the cookie outlasted Done, which left %v", left)
	}

	unsaved := FirstJoin{Dir: filepath.Join(dir, "missing")}
	if cookie := unsaved.Cookie(protocol.Fingerprint{}); cookie == "" || unsaved.Cookie(protocol.Fingerprint{}) != cookie {
		t.Error("without a disk, the cookie did not last for the run")
	}
}
