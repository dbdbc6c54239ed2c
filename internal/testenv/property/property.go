// Package property runs property tests from a fixed seed, so that a commit that
// passes once passes every time. To look further:
//
//	go test ./PACKAGE -rapid.seed 2 -rapid.checks 100000
package property

import (
	"flag"
	"testing"

	"pgregory.net/rapid"
)

// This runs before the command line is read, which may so name another seed.
func init() {
	if seed := flag.Lookup("rapid.seed").Value; seed.String() == "0" {
		_ = seed.Set("1") // any number is valid
	}
}

// Check is rapid.Check.
func Check(t *testing.T, holds func(*rapid.T)) {
	t.Helper()
	rapid.Check(t, holds)
}
