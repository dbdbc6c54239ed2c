package admin

import (
	"context"
	"slices"
	"strconv"
	"strings"
	"time"

	"charms/protocol"
	"charms/server/internal/store"
)

const (
	day = 24 * time.Hour
	// maxValidity is a century: anything longer is a slip, or means "never".
	maxValidity = 36500 * day
	maxStreams  = 100
	maxUses     = 1_000_000
	maxNote     = 200
)

// Validity is how long an invite can be used. As text it is "never", a number
// of days such as "30d", or a duration such as "12h".
type Validity time.Duration

const (
	// defaultValidity covers a school year.
	defaultValidity = Validity(365 * day)
	forever         = Validity(-1)
)

// UnmarshalText reads a Validity.
func (v *Validity) UnmarshalText(text []byte) error {
	value := strings.ToLower(strings.TrimSpace(string(text)))
	if value == "never" {
		*v = forever
		return nil
	}
	span, err := time.ParseDuration(value)
	if digits, ok := strings.CutSuffix(value, "d"); ok {
		var days uint64
		days, err = strconv.ParseUint(digits, 10, 16)
		span = time.Duration(days) * day
	}
	if err != nil || span <= 0 || span > maxValidity {
		return invalid("%.40q does not say when the invite expires: write 30d, 12h, 45m or never", text)
	}
	*v = Validity(span)
	return nil
}

// InviteRequest asks for an invite. With only a Role, any number of nodes may
// use it for a year, for all streams.
type InviteRequest struct {
	Role protocol.NodeRole `json:"role"`
	// ValidFor is a year if 0.
	ValidFor Validity `json:"expires_in"`
	// MaxUses is how many nodes may join by it, or browsers watch by it at once; 0 sets no limit.
	MaxUses int                   `json:"max_uses"`
	Streams []protocol.StreamName `json:"streams"`
	Note    string                `json:"note"`
	// Name is given to the nodes that join by it, and so are Tags.
	Name string   `json:"name"`
	Tags []string `json:"tags"`
}

// Invite is a stored invite, and whether it can be used now.
type Invite struct {
	store.Invite
	State store.InviteState `json:"state"`
	// URL is set only when it is made: it holds the secret, which is not kept.
	URL string `json:"url,omitempty"`
}

func (r InviteRequest) check() error {
	roles := []protocol.NodeRole{protocol.RoleRelayer, protocol.RoleHost, protocol.RoleProbe, protocol.RoleViewer}
	switch {
	case !slices.Contains(roles, r.Role):
		return invalid("%.40q is not a role: choose relayer, host, viewer or probe", r.Role)
	case r.ValidFor < forever || r.ValidFor > Validity(maxValidity):
		return invalid("an invite must expire within 100 years from now, or never")
	case r.MaxUses < 0 || r.MaxUses > maxUses:
		return invalid("an invite cannot allow %d uses: give 1 to %d, or 0 for no limit", r.MaxUses, maxUses)
	case len(r.Streams) > maxStreams:
		return invalid("an invite names at most %d streams: name none to allow all", maxStreams)
	}
	for _, stream := range r.Streams {
		if err := stream.Check(); err != nil {
			return invalidError{err}
		}
	}
	if err := protocol.CheckNodeName(r.Name); err != nil && r.Name != "" {
		return invalidError{err}
	}
	return checkText("note", r.Note, maxNote)
}

// invite checks the request, and returns what is to be stored.
func (r InviteRequest) invite() (store.Invite, error) {
	r.Name, r.Note = strings.TrimSpace(r.Name), strings.TrimSpace(r.Note)
	if err := r.check(); err != nil {
		return store.Invite{}, err
	}
	tags, err := readTags(r.Tags)
	invite := store.Invite{Role: r.Role, Streams: distinct(r.Streams), Name: r.Name, Tags: tags, Note: r.Note, MaxUses: r.MaxUses}
	if r.ValidFor == 0 {
		r.ValidFor = defaultValidity
	}
	if r.ValidFor != forever {
		invite.Expires = time.Now().Add(time.Duration(r.ValidFor)).Truncate(time.Millisecond).UTC()
	}
	return invite, err
}

// CreateInvite makes an invite, and returns it with its URL.
func (s *Service) CreateInvite(ctx context.Context, by store.Actor, r InviteRequest) (Invite, error) {
	invite, err := r.invite()
	if err != nil {
		return Invite{}, err
	}
	contact, err := s.store.Contact(ctx)
	if err != nil {
		return Invite{}, err
	}
	invite, secret, err := s.store.CreateInvite(ctx, by, invite)
	if err != nil {
		return Invite{}, err
	}
	return withURL(invite, secret, contact), nil
}

// withURL gives an invite its URL, if its secret is at hand.
func withURL(stored store.Invite, secret protocol.Secret, contact store.Contact) Invite {
	invite := Invite{Invite: stored, State: stored.State(time.Now())}
	if secret != "" {
		invite.URL = inviteURL(stored.Role, contact, secret)
	}
	return invite
}

// Invites returns all invites, the newest first.
func (s *Service) Invites(ctx context.Context) ([]Invite, error) {
	stored, err := s.store.Invites(ctx)
	invites := make([]Invite, len(stored))
	for i, invite := range stored {
		invites[i] = Invite{Invite: invite, State: invite.State(time.Now())}
	}
	return invites, err
}

// RevokeInvite ends an invite. Nodes that have joined by it stay.
func (s *Service) RevokeInvite(ctx context.Context, by store.Actor, id store.InviteID) error {
	return s.store.RevokeInvite(ctx, by, id)
}
