// Package testenv lets a test ask for what a fresh machine may lack. Without
// it the test is skipped, or fails when CI=true.
package testenv

import (
	"os"
	"os/exec"
	"runtime"
	"testing"
)

// Missing ends a test that cannot run here.
func Missing(tb testing.TB, what string) {
	tb.Helper()
	if os.Getenv("CI") == "true" {
		tb.Fatalf("needs %s, which CI must have", what)
	}
	tb.Skipf("needs %s", what)
}

// Program returns the path of the first of the names that is installed.
func Program(tb testing.TB, names ...string) string {
	tb.Helper()
	for _, name := range names {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	Missing(tb, names[0])
	return ""
}

// Root asks for root on Linux, as network namespaces do.
func Root(tb testing.TB) {
	tb.Helper()
	if runtime.GOOS != "linux" || os.Geteuid() != 0 {
		Missing(tb, "root on Linux")
	}
}
