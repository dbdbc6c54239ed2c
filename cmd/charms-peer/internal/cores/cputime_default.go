//go:build !unix

package cores

import "time"

// cpuTime is unknown here, so the program keeps all cores.
func cpuTime() (used time.Duration, known bool) { return 0, false }
