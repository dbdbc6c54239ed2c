package protocol

import (
	"fmt"
	"reflect"
	"strings"

	"github.com/beevik/etree"
)

// layout maps a struct to an element by its xml tags. It is worked out once.
type layout struct {
	typ    reflect.Type
	fields []field // in the struct's order
}

// field is an attribute or a child element. One of scalar and nested is set.
type field struct {
	name     string
	attr     bool
	repeated bool
	scalar   *scalar
	nested   *layout
}

func layoutsOf(bodies ...Body) map[string]*layout {
	byName := make(map[string]*layout, len(bodies))
	for _, body := range bodies {
		byName[body.messageType()] = layoutOf(reflect.TypeOf(body).Elem())
	}
	return byName
}

func layoutOf(typ reflect.Type) *layout {
	l := &layout{typ: typ}
	for member := range typ.Fields() {
		var f field
		f.name, f.attr = strings.CutSuffix(member.Tag.Get("xml"), ",attr")
		item := member.Type
		if item.Kind() == reflect.Slice && scalarOf(item) == nil {
			f.repeated, item = true, item.Elem()
		}
		if f.scalar = scalarOf(item); f.scalar == nil {
			f.nested = layoutOf(item)
		}
		if f.name == "" || f.attr && (f.repeated || f.nested != nil) {
			panic(fmt.Sprintf("protocol: %s.%s has no usable xml tag", typ, member.Name))
		}
		l.fields = append(l.fields, f)
	}
	return l
}

// write leaves out zero values, except as items of a list.
func (l *layout) write(element *etree.Element, from reflect.Value) error {
	for i := range l.fields {
		f, value := &l.fields[i], from.Field(i)
		var err error
		if f.repeated {
			for j := 0; j < value.Len() && err == nil; j++ {
				err = f.write(element, value.Index(j))
			}
		} else if !value.IsZero() {
			err = f.write(element, value)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", f.name, err)
		}
	}
	return nil
}

func (f *field) write(parent *etree.Element, value reflect.Value) error {
	if f.nested != nil {
		return f.nested.write(parent.CreateElement(f.name), value)
	}
	text, err := f.scalar.format(value)
	switch {
	case err != nil:
		return err
	case f.attr:
		parent.CreateAttr(f.name, text)
	default:
		parent.CreateElement(f.name).SetText(text)
	}
	return nil
}

func (l *layout) read(element *etree.Element, into reflect.Value) error {
	for _, attr := range element.Attr {
		if i := l.find(attr.Space, attr.Key, true); i >= 0 {
			if err := l.fields[i].scalar.parse(attr.Value, into.Field(i)); err != nil {
				return fmt.Errorf("%s: %w", attr.Key, err)
			}
		}
	}
	for _, token := range element.Child {
		child, ok := token.(*etree.Element)
		if !ok {
			continue
		}
		if i := l.find(child.Space, child.Tag, false); i >= 0 {
			if err := l.fields[i].read(child, into.Field(i)); err != nil {
				return fmt.Errorf("%s: %w", child.Tag, err)
			}
		}
	}
	return nil
}

func (f *field) read(element *etree.Element, into reflect.Value) error {
	if f.repeated {
		n := into.Len()
		into.Grow(1)
		into.SetLen(n + 1)
		into = into.Index(n)
	}
	if f.nested != nil {
		return f.nested.read(element, into)
	}
	return f.scalar.parse(element.Text(), into)
}

// find returns the index of a field, or -1. No field has a namespace.
func (l *layout) find(space, name string, attr bool) int {
	for i := range l.fields {
		if f := &l.fields[i]; f.name == name && f.attr == attr && space == "" {
			return i
		}
	}
	return -1
}
