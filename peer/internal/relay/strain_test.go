package relay

import (
	"testing"
	"time"
)

func TestOnlyALastingShortageOfCPUCounts(t *testing.T) {
	// A letter is a second, in which the timers are late or on time; capitals are overloaded.
	const story = "oolllloollllLLLOOLOOOOooo"
	var s strain
	for i, second := range story {
		for range 10 {
			s.note(map[bool]time.Duration{true: 60 * ms, false: ms}[second == 'l' || second == 'L'])
		}
		overloaded := s.judge(time.Unix(1e9+int64(i), 0))
		if overloaded != (second < 'a') {
			t.Errorf("in second %d, overloaded is %t", i, overloaded)
		}
	}
}
