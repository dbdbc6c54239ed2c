// Package nearest finds the name that somebody probably meant.
package nearest

import "math"

// Word returns the candidate that the fewest edits make of word.
func Word(word string, candidates []string) (best string, edits int) {
	const longest = 64 // far above any name, and it bounds the work
	word, edits = word[:min(len(word), longest)], math.MaxInt
	for _, candidate := range candidates {
		if d := distance(word, candidate); d < edits {
			best, edits = candidate, d
		}
	}
	return best, edits
}

// distance counts insertions, deletions, changes and swaps of neighbours.
func distance(a, b string) int {
	d := make([][]int, len(a)+1)
	for i := range d {
		d[i] = make([]int, len(b)+1)
		for j := range d[i] {
			if i == 0 || j == 0 {
				d[i][j] = i + j
				continue
			}
			change := 1
			if a[i-1] == b[j-1] {
				change = 0
			}
			d[i][j] = min(d[i-1][j]+1, d[i][j-1]+1, d[i-1][j-1]+change)
			if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
				d[i][j] = min(d[i][j], d[i-2][j-2]+1)
			}
		}
	}
	return d[len(a)][len(b)]
}
