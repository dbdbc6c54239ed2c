package buffer

import "time"

const (
	meterStep  = 100 * time.Millisecond
	meterSteps = 10
	// meterDecay lets the rate fall by a fifth in a second of flow, so that it
	// spans the swings from one keyframe to the next.
	meterDecay = 0.978
)

// meter follows the bytes per second of a lane. It holds its value through a
// silence, since the stream most likely comes back as it was.
type meter struct {
	steps  [meterSteps]int
	closed int // steps closed so far
	open   int // bytes in the step that began at began
	began  time.Time
	// mean is that of the steps, and rate follows its peaks.
	mean, rate float64
}

func (m *meter) add(bytes int, now time.Time) {
	if m.began.IsZero() {
		m.began = now
	}
	if elapsed := int(now.Sub(m.began) / meterStep); elapsed > 0 {
		for range min(elapsed, meterSteps) {
			m.steps[m.closed%meterSteps], m.open = m.open, 0
			m.closed++
		}
		m.began = m.began.Add(time.Duration(elapsed) * meterStep)
		sum := 0
		for _, step := range m.steps {
			sum += step
		}
		m.mean = float64(sum) / (float64(min(m.closed, meterSteps)) * meterStep.Seconds())
		m.rate = max(m.rate*meterDecay, m.mean)
	}
	m.open += bytes
}

// perSecond also counts the open step, for a lane that has only just begun.
func (m *meter) perSecond() float64 { return max(m.rate, float64(m.open)) }
