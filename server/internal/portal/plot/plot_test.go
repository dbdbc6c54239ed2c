package plot

import (
	"fmt"
	"math"
	"testing"
	"time"
)

func frame() Frame {
	from := time.Unix(1000, 0)
	return Frame{From: from, To: from.Add(100 * time.Second), Gap: 15 * time.Second, Floor: 1, Format: func(v float64) string { return fmt.Sprint(v) }}
}

func at(second int, value float64) Point { return Point{time.Unix(int64(1000+second), 0), value} }

func TestLineBreaksWhereNothingWasMeasured(t *testing.T) {
	c := Draw(frame(), Series{"rate", []Point{at(0, 10), at(10, 35), at(90, 20)}})
	want := Line{Name: "rate", Path: "M0.0 75.0h0L100.0 12.5M900.0 50.0h0", Last: "20", Peak: "35"}
	if len(c.Lines) != 1 || c.Lines[0] != want || c.Scale != [3]string{"40", "20", "0"} {
		t.Fatalf("got %+v", c)
	}
}

func TestOddPointsAreLeftOut(t *testing.T) {
	c := Draw(frame(), Series{"loss", []Point{at(-1, 5), at(1, math.NaN()), at(2, math.Inf(1)), at(3, -1), at(101, 5)}})
	if len(c.Lines) != 0 || c.Scale[0] != "1" {
		t.Fatalf("got %+v", c)
	}
}
