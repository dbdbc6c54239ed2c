//go:build !linux

package multicast

// BufferAdvice says how to get a receive buffer that rides out a stall of
// 300 ms at 20 Mbit/s. Windows and macOS grant one as they are installed.
func BufferAdvice() string { return "" }

func readCounters(bool) counters     { return counters{} }
func filtersReversePath(string) bool { return false }
