// Package plot turns measurements over time into the paths and labels of a
// chart. Paths lie in a box of Width by Height that the page stretches, and
// labels stay outside it, so that text keeps its size on any screen.
package plot

import (
	"fmt"
	"math"
	"strings"
	"time"
)

// The box in which paths lie. The origin is at the top left.
const (
	Width  = 1000
	Height = 100
)

// Point is one measurement.
type Point struct {
	At    time.Time
	Value float64
}

// Series is one line of a chart, with its points in order of time.
type Series struct {
	Name   string
	Points []Point
}

// Frame says what a chart covers.
type Frame struct {
	From, To time.Time
	// Gap is the longest time between two points that a line still joins.
	Gap time.Duration
	// Floor is the least that the top of the scale may be, so that noise looks small.
	Floor float64
	// Format writes a value with its unit.
	Format func(float64) string
}

// Line is a drawn Series.
type Line struct {
	Name string
	Path string
	// Last and Peak tell in words what the path shows.
	Last, Peak string
	// Zero is set if every point is.
	Zero bool
}

// Chart is ready for a template. It has no Lines if nothing was measured.
type Chart struct {
	Lines []Line
	// Scale labels the top, middle and bottom; Times the left, middle and right.
	Scale [3]string
	Times [3]time.Time
}

// Draw draws the series on one scale that starts at zero.
func Draw(f Frame, series ...Series) Chart {
	top := f.Floor
	for _, s := range series {
		for _, p := range s.Points {
			if f.holds(p) {
				top = max(top, p.Value)
			}
		}
	}
	top = roundUp(top)
	c := Chart{
		Scale: [3]string{f.Format(top), f.Format(top / 2), "0"},
		Times: [3]time.Time{f.From, f.From.Add(f.To.Sub(f.From) / 2), f.To},
	}
	for _, s := range series {
		if line := f.line(s, top); line.Path != "" {
			c.Lines = append(c.Lines, line)
		}
	}
	return c
}

func (f Frame) holds(p Point) bool {
	return f.To.After(f.From) && !p.At.Before(f.From) && !p.At.After(f.To) && p.Value >= 0 && !math.IsInf(p.Value, 0)
}

func (f Frame) line(s Series, top float64) Line {
	var (
		path strings.Builder
		last Point
		peak float64
	)
	for _, p := range s.Points {
		if !f.holds(p) {
			continue
		}
		x := Width * float64(p.At.Sub(f.From)) / float64(f.To.Sub(f.From))
		y := Height * (1 - p.Value/top)
		if path.Len() == 0 || p.At.Sub(last.At) > f.Gap {
			fmt.Fprintf(&path, "M%.1f %.1fh0", x, y) // h0 draws a lone point as a dot
		} else {
			fmt.Fprintf(&path, "L%.1f %.1f", x, y)
		}
		last, peak = p, max(peak, p.Value)
	}
	return Line{Name: s.Name, Path: path.String(), Last: f.Format(last.Value), Peak: f.Format(peak), Zero: peak == 0}
}

// roundUp returns the least round number, with a round half, that is at least v.
func roundUp(v float64) float64 {
	if v <= 0 {
		return 1
	}
	unit := math.Pow(10, math.Floor(math.Log10(v)))
	for _, step := range []float64{1, 2, 4, 6, 8, 10} {
		if step*unit >= v {
			return step * unit
		}
	}
	return 20 * unit
}
