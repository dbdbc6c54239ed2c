package cli

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
)

// Size is a flag such as 2G, in bytes. G is a thousand M, and Gi is 1,024 Mi.
type Size int64

var sizeForm = regexp.MustCompile(`^(\d+\.?\d*|\.\d+) *(?:([kmgt])(i?))?b?$`)

// UnmarshalText refuses a size so small that its unit must have been forgotten.
func (s *Size) UnmarshalText(text []byte) error {
	const lowest, highest = 100_000, 1e15
	parts := sizeForm.FindStringSubmatch(strings.ToLower(strings.TrimSpace(string(text))))
	if parts == nil {
		return fmt.Errorf("%.40q is not a size: write bytes, as in 500M or 2G, or 0 for none", text)
	}
	size, err := strconv.ParseFloat(parts[1], 64)
	if step := 1000.0; parts[2] != "" {
		if parts[3] != "" {
			step = 1024
		}
		size *= math.Pow(step, float64(1+strings.Index("kmgt", parts[2])))
	}
	switch {
	case err != nil || size > highest:
		return fmt.Errorf("the size %.40q is out of range: write it as in 500M or 2G", text)
	case size > 0 && size < lowest:
		return fmt.Errorf("%.40q is too little to keep anything: add a unit, as in 500M or 2G", text)
	}
	*s = Size(size)
	return nil
}
