package protocol

import (
	"encoding/base64"
	"errors"
	"math"
	"net/netip"
	"reflect"
	"strconv"
	"strings"
)

// scalar converts one kind of value to and from text. Its errors never quote
// the text, which may be long or secret.
type scalar struct {
	format func(reflect.Value) (string, error)
	parse  func(text string, into reflect.Value) error
}

var (
	errBoolean = errors.New("not true or false")
	errInteger = errors.New("not a whole number in range")
	errFinite  = errors.New("not a finite number")
	errBase64  = errors.New("not base64")
	errAddress = errors.New("not an IP address")
)

// scalarOf returns nil for a type that is not written as text.
func scalarOf(typ reflect.Type) *scalar {
	switch typ {
	case reflect.TypeFor[netip.Addr]():
		return addressScalar(netip.ParseAddr)
	case reflect.TypeFor[netip.AddrPort]():
		return addressScalar(netip.ParseAddrPort)
	}
	switch zero := reflect.Zero(typ); {
	case typ.Kind() == reflect.String:
		return &scalar{formatString, parseString}
	case typ.Kind() == reflect.Bool:
		return &scalar{formatBool, parseBool}
	case zero.CanInt():
		return &scalar{formatInt, parseInt}
	case zero.CanUint():
		return &scalar{formatUint, parseUint}
	case typ.Kind() == reflect.Float64:
		return &scalar{formatFloat, parseFloat}
	case typ.Kind() == reflect.Slice && typ.Elem().Kind() == reflect.Uint8:
		return &scalar{formatBytes, parseBytes}
	}
	return nil
}

type address interface {
	IsValid() bool
	String() string
}

func addressScalar[A address](parse func(string) (A, error)) *scalar {
	return &scalar{
		format: func(v reflect.Value) (string, error) {
			if addr, _ := reflect.TypeAssert[A](v); addr.IsValid() {
				return addr.String(), nil
			}
			return "", nil
		},
		parse: func(text string, into reflect.Value) error {
			if text = strings.TrimSpace(text); text == "" {
				return nil
			}
			addr, err := parse(text)
			if err != nil {
				return errAddress
			}
			into.Set(reflect.ValueOf(addr))
			return nil
		},
	}
}

func formatString(v reflect.Value) (string, error) { return v.String(), nil }

func parseString(text string, into reflect.Value) error {
	into.SetString(text)
	return nil
}

func formatBool(v reflect.Value) (string, error) { return strconv.FormatBool(v.Bool()), nil }

func parseBool(text string, into reflect.Value) error {
	b, err := strconv.ParseBool(strings.TrimSpace(text))
	if err != nil {
		return errBoolean
	}
	into.SetBool(b)
	return nil
}

func formatInt(v reflect.Value) (string, error) { return strconv.FormatInt(v.Int(), 10), nil }

func parseInt(text string, into reflect.Value) error {
	n, err := strconv.ParseInt(strings.TrimSpace(text), 10, into.Type().Bits())
	if err != nil {
		return errInteger
	}
	into.SetInt(n)
	return nil
}

func formatUint(v reflect.Value) (string, error) { return strconv.FormatUint(v.Uint(), 10), nil }

func parseUint(text string, into reflect.Value) error {
	n, err := strconv.ParseUint(strings.TrimSpace(text), 10, into.Type().Bits())
	if err != nil {
		return errInteger
	}
	into.SetUint(n)
	return nil
}

func finite(f float64) bool { return !math.IsNaN(f) && !math.IsInf(f, 0) }

func formatFloat(v reflect.Value) (string, error) {
	if !finite(v.Float()) {
		return "", errFinite
	}
	return strconv.FormatFloat(v.Float(), 'g', -1, 64), nil
}

func parseFloat(text string, into reflect.Value) error {
	f, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
	if err != nil || !finite(f) {
		return errFinite
	}
	into.SetFloat(f)
	return nil
}

func formatBytes(v reflect.Value) (string, error) {
	return base64.StdEncoding.EncodeToString(v.Bytes()), nil
}

func parseBytes(text string, into reflect.Value) error {
	data, err := base64.StdEncoding.DecodeString(strings.TrimSpace(text))
	if err != nil {
		return errBase64
	}
	if len(data) > 0 {
		into.SetBytes(data)
	}
	return nil
}
