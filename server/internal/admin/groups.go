package admin

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/text/unicode/norm"

	"charms/protocol"
	"charms/server/internal/sheet"
	"charms/server/internal/store"
)

const (
	maxTags      = 32
	maxTagLength = 40
	// maxSchools keeps a list to one short commit.
	maxSchools = 5000
)

// readTags returns tags in lower case and ordinary width, sorted and each once. An item may hold several, with commas between.
func readTags(written []string) ([]store.Tag, error) {
	var tags []store.Tag
	for _, text := range sheet.SplitTags(strings.Join(written, ",")) {
		if err := checkText("tag", text, maxTagLength); err != nil {
			return nil, err
		}
		tags = append(tags, store.Tag(norm.NFKC.String(strings.ToLower(strings.Join(strings.Fields(text), " ")))))
	}
	return sortTags(tags)
}

func sortTags(tags []store.Tag) ([]store.Tag, error) {
	if tags = slices.Compact(slices.Sorted(slices.Values(tags))); len(tags) > maxTags {
		return nil, invalid("%d tags are too many: the most is %d", len(tags), maxTags)
	}
	return tags, nil
}

// Tagging is what to do with some tags.
type Tagging func(own, given []store.Tag) []store.Tag

// AddTags gives a node more tags.
func AddTags(own, given []store.Tag) []store.Tag { return slices.Concat(own, given) }

// RemoveTags takes tags from a node.
func RemoveTags(own, given []store.Tag) []store.Tag {
	return slices.DeleteFunc(own, func(tag store.Tag) bool { return slices.Contains(given, tag) })
}

// ReplaceTags leaves a node the given tags alone.
func ReplaceTags(_, given []store.Tag) []store.Tag { return given }

// TagNodes changes the tags of nodes, and with that the events that they are booked for.
func (s *Service) TagNodes(ctx context.Context, by store.Actor, ids []protocol.NodeID, how Tagging, written []string) error {
	given, err := readTags(written)
	if err != nil {
		return err
	}
	return s.store.TagNodes(ctx, by, ids, func(own []store.Tag) ([]store.Tag, error) { return sortTags(how(own, given)) })
}

// ImportRequest asks for one named invite for each school of a list.
type ImportRequest struct {
	// InviteRequest holds what they all share. Its Tags come on top of a school's own.
	InviteRequest
	List []byte
	// Encoding is found out if it is empty.
	Encoding string
	// Replace revokes a school's earlier invite, where otherwise the school is passed over.
	Replace bool
	// DryRun makes nothing, and shows what would be made.
	DryRun bool
}

// Imported is the outcome of an ImportRequest.
type Imported struct {
	// Invites are in the list's order. One without a URL was there before, or is of a dry run.
	Invites  []Invite `json:"invites"`
	Warnings []string `json:"warnings,omitempty"`
}

// ImportSchools makes the invites of a list, all or none.
func (s *Service) ImportSchools(ctx context.Context, by store.Actor, r ImportRequest) (Imported, error) {
	list, err := sheet.ReadSchools(r.List, r.Encoding)
	if err != nil {
		return Imported{}, invalidError{err}
	}
	invites, err := schoolInvites(list.Schools, r.InviteRequest)
	if err != nil {
		return Imported{}, err
	}
	contact, err := s.store.Contact(ctx)
	if err != nil {
		return Imported{}, err
	}
	var issued []store.IssuedInvite
	if r.DryRun {
		issued, err = s.store.PlanNamedInvites(ctx, invites, r.Replace)
	} else {
		issued, err = s.store.CreateNamedInvites(ctx, by, invites, r.Replace)
	}
	if err != nil {
		return Imported{}, err
	}
	result, known := Imported{Warnings: list.Remarks}, 0
	for _, one := range issued {
		result.Invites = append(result.Invites, withURL(one.Invite, one.Secret, contact))
		if one.Earlier != 0 {
			known++
		}
	}
	fate := "and keep it unchanged: if those are lost, import the list again and have them replaced"
	if r.Replace {
		fate = "which stops working for new nodes"
	}
	if known > 0 {
		result.Warnings = append(result.Warnings, fmt.Sprintf("%d of the schools had an invite already, %s", known, fate))
	}
	return result, nil
}

func schoolInvites(schools []sheet.School, shared InviteRequest) ([]store.Invite, error) {
	if len(schools) > maxSchools {
		return nil, invalid("the list has %d schools: split it into lists of at most %d", len(schools), maxSchools)
	}
	if _, err := shared.invite(); err != nil { // so that no line is blamed for it
		return nil, err
	}
	invites, lines := make([]store.Invite, len(schools)), map[string]int{}
	for i, school := range schools {
		key := strings.ToLower(school.Name)
		if first := lines[key]; first != 0 {
			return nil, invalid("lines %d and %d both name %q: delete one, or tell them apart, as by their towns", first, school.Line, school.Name)
		}
		lines[key] = school.Line
		r := shared
		r.Name, r.Tags, r.Note = school.Name, slices.Concat(shared.Tags, school.Tags), strings.TrimSpace(school.Note+" "+shared.Note)
		var err error
		if invites[i], err = r.invite(); err != nil {
			return nil, invalid("line %d: %w", school.Line, err)
		}
	}
	return invites, nil
}

// CSV returns the invites for a spreadsheet or a mail merge.
func (r Imported) CSV() []byte {
	rows := [][]string{{"school", "tags", "note", "invite", "url"}}
	for _, invite := range r.Invites {
		number := ""
		if invite.ID != 0 {
			number = fmt.Sprint(invite.ID)
		}
		rows = append(rows, []string{invite.Name, TagWords(invite.Tags), invite.Note, number, invite.URL})
	}
	return sheet.Write(rows)
}

// TagWords returns tags as an admin would type them.
func TagWords(tags []store.Tag) string {
	words := make([]string, len(tags))
	for i, tag := range tags {
		words[i] = string(tag)
	}
	return strings.Join(words, ", ")
}
