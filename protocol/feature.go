package protocol

import (
	"slices"
	"strings"
)

// Feature is something that a program can do and the first release could not.
// It is one word.
type Feature string

// Features is a list of them, with spaces between. A slice would keep a Hello
// from being compared with ==.
type Features string

// FeaturesOf makes a list.
func FeaturesOf(features ...Feature) Features {
	words := make([]string, len(features))
	for i, feature := range features {
		words[i] = string(feature)
	}
	return Features(strings.Join(words, " "))
}

// List returns the features, those of later releases too.
func (f Features) List() (features []Feature) {
	for word := range strings.FieldsSeq(string(f)) {
		features = append(features, Feature(word))
	}
	return features
}

// Has reports whether a feature is listed.
func (f Features) Has(feature Feature) bool { return slices.Contains(f.List(), feature) }
