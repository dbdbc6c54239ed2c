// Package protocol defines what CHARMS programs say to each other: the XML
// messages, their framing, and the invite URL.
//
// A message is one XML document:
//
//	<Message>
//	  <Header version="1" type="Request" sequence="7"/>
//	  <Body><Stream>physics</Stream></Body>
//	  <Trailer md5="…"/>
//	</Message>
//
// Unknown elements and attributes are skipped, so that versions can mix.
//
// What a release has exported here keeps working in every later one, as do its
// messages. Structs may gain fields, so name the fields in a literal. There may
// also be new messages and new constants, so give a switch a default.
package protocol

import (
	"bytes"
	"crypto/md5"
	"encoding/hex"
	"errors"
	"fmt"
	"reflect"
	"strconv"
	"strings"

	"github.com/beevik/etree"
)

// MaxSize is the largest message, in bytes: room for a Resume with 2,000 sessions.
const MaxSize = 1 << 20

const (
	// version changes only if a message can no longer be read by skipping what is unknown.
	version = "1"
	// maxDepth is twice what today's deepest message needs.
	maxDepth = 14
	// maxTags bounds the memory of a parsed message, which is far more than its size.
	maxTags = 1 << 15

	trailerStart = "<Trailer"
)

// The errors of Marshal and Unmarshal.
var (
	// ErrMalformed is matched by every error of Unmarshal but ErrUnknownType.
	ErrMalformed = errors.New("malformed message")
	// ErrUnknownType is a sound message from a newer program. Skip it.
	ErrUnknownType = errors.New("unknown message type")
)

// Kinds of ErrMalformed.
var (
	// errTooLarge is a message past the limits of size or number of elements.
	errTooLarge = fmt.Errorf("%w: too large", ErrMalformed)
	// errChecksum is a message that does not match its Trailer.
	errChecksum = fmt.Errorf("%w: wrong checksum", ErrMalformed)
	// errVersion is a message of a protocol version that this one cannot read.
	errVersion = fmt.Errorf("%w: unsupported version", ErrMalformed)
)

// Message is a Body and its place among those of its sender.
type Message struct {
	Seq  uint32
	Body Body
}

// Marshal encodes a message. Characters that XML cannot hold become U+FFFD.
func Marshal(m Message) ([]byte, error) {
	value := reflect.ValueOf(m.Body)
	if !value.IsValid() || value.IsNil() {
		return nil, fmt.Errorf("%w: no body", ErrMalformed)
	}
	name := m.Body.messageType()

	header := etree.NewElement("Header")
	header.CreateAttr("version", version)
	header.CreateAttr("type", name)
	header.CreateAttr("sequence", strconv.FormatUint(uint64(m.Seq), 10))
	body := etree.NewElement("Body")
	if err := layouts[name].write(body, value.Elem()); err != nil {
		return nil, fmt.Errorf("%w: %s: %w", ErrMalformed, name, err)
	}

	out := bytes.NewBuffer(make([]byte, 0, 512))
	// The canonical forms escape line ends and tabs, which a parser would otherwise change.
	settings := etree.WriteSettings{CanonicalText: true, CanonicalAttrVal: true}
	out.WriteString("<Message>")
	header.WriteTo(out, &settings)
	body.WriteTo(out, &settings)
	out.WriteString(trailerStart + ` md5="` + checksum(out.Bytes()) + `"/></Message>`)
	if tooLarge(out.Bytes()) {
		return nil, fmt.Errorf("%w: %s of %d bytes", errTooLarge, name, out.Len())
	}
	return out.Bytes(), nil
}

// Unmarshal decodes a message, and keeps no reference to data. It checks the
// form of every field, but not its meaning: see the Check methods.
func Unmarshal(data []byte) (Message, error) {
	header, body, err := parse(data)
	if err != nil {
		return Message{}, err
	}
	if v := header.SelectAttrValue("version", ""); v != version {
		return Message{}, fmt.Errorf("%w %.20q: update the older program", errVersion, v)
	}
	seq, err := strconv.ParseUint(header.SelectAttrValue("sequence", ""), 10, 32)
	name := header.SelectAttrValue("type", "")
	if err != nil || name == "" {
		return Message{}, fmt.Errorf("%w: the Header needs a type and a sequence number", ErrMalformed)
	}
	layout, known := layouts[name]
	if !known {
		return Message{}, fmt.Errorf("%w %.40q", ErrUnknownType, name)
	}
	value := reflect.New(layout.typ)
	if err := layout.read(body, value.Elem()); err != nil {
		return Message{}, fmt.Errorf("%w: %s: %w", ErrMalformed, name, err)
	}
	return Message{Seq: uint32(seq), Body: value.Interface().(Body)}, nil
}

// parse checks the limits and the Trailer, and returns the other two parts.
func parse(data []byte) (header, body *etree.Element, err error) {
	if tooLarge(data) {
		return nil, nil, errTooLarge
	}
	doc := etree.NewDocument()
	// Looking for duplicate attributes would take quadratic time.
	doc.ReadSettings = etree.ReadSettings{MaxDepth: maxDepth, PreserveDuplicateAttrs: true}
	if err := doc.ReadFromBytes(data); err != nil {
		return nil, nil, fmt.Errorf("%w: %.120q", ErrMalformed, err.Error())
	}
	root := doc.Root()
	if root == nil || root.Tag != "Message" || len(doc.ChildElements()) != 1 {
		return nil, nil, fmt.Errorf("%w: expected one Message element", ErrMalformed)
	}
	header, body = root.SelectElement("Header"), root.SelectElement("Body")
	trailer, end := root.SelectElement("Trailer"), bytes.LastIndex(data, []byte(trailerStart))
	if header == nil || body == nil || trailer == nil || end < 0 ||
		trailer.Index() < max(header.Index(), body.Index()) {
		return nil, nil, fmt.Errorf("%w: expected a Header, a Body and then a Trailer", ErrMalformed)
	}
	if !strings.EqualFold(trailer.SelectAttrValue("md5", ""), checksum(data[:end])) {
		return nil, nil, errChecksum
	}
	return header, body, nil
}

func tooLarge(data []byte) bool {
	return len(data) > MaxSize || bytes.Count(data, []byte("<")) > maxTags
}

// checksum guards against corruption only. Trust comes from TLS and the link's keys.
func checksum(data []byte) string {
	sum := md5.Sum(data)
	return hex.EncodeToString(sum[:])
}
