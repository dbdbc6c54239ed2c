package protocol

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
)

// maxRate, a petabit a second, is far above any link and leaves sums room.
const maxRate = 1e15

// rateForm admits no capital B, which would mean bytes.
var rateForm = regexp.MustCompile(`^(\d+\.?\d*|\.\d+) *([kKmMgGtT]?)(?:(?:b|bits?)(?:/s|ps)?)?$`)

var rateUnits = map[string]float64{"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}

// ParseRate reads bits per second, such as 800k, 50M, 10G or 2.5Mbit/s.
func ParseRate(text string) (Rate, error) {
	parts := rateForm.FindStringSubmatch(strings.TrimSpace(text))
	if parts == nil {
		return 0, fmt.Errorf("%.40q is not a rate: write bits per second, as in 800k, 2.5M or 10G", text)
	}
	number, err := strconv.ParseFloat(parts[1], 64)
	bits := number * rateUnits[strings.ToLower(parts[2])]
	if err != nil || bits > maxRate || bits > 0 && bits < 1 {
		return 0, fmt.Errorf("the rate %.40q is out of range: write bits per second, as in 800k, 2.5M or 10G", text)
	}
	return Rate(math.Round(bits)), nil
}

// String rounds the rate to three digits, as in "2.5 Mbit/s".
func (r Rate) String() string {
	value, prefixes := float64(r), []string{"", "k", "M", "G", "T"}
	for math.Abs(value) >= 999.5 && len(prefixes) > 1 {
		value, prefixes = value/1000, prefixes[1:]
	}
	if math.Abs(value) >= 100 {
		return fmt.Sprintf("%.0f %sbit/s", value, prefixes[0])
	}
	return fmt.Sprintf("%.3g %sbit/s", value, prefixes[0])
}
