//go:build !windows

package textfile

// Local returns the likeliest code page for a file that was written on this machine.
func Local() CodePage { return western }
