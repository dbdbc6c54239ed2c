package admin

import (
	"context"
	"mime"
	"net/http"
	"slices"
	"strconv"

	"charms/protocol"
	"charms/server/internal/store"
)

// route is one line of docs/admin/api.md.
type route struct {
	method, path string
	// status is that of a success.
	status int
	serve  func(call) (any, error)
}

// call is a request from an admin.
type call struct {
	*Service
	w   http.ResponseWriter
	r   *http.Request
	ctx context.Context
	by  store.Actor
}

var routes = slices.Concat([]route{
	{"GET", "status", http.StatusOK, func(c call) (any, error) { return c.Status(c.ctx) }},
	{"GET", "invites", http.StatusOK, func(c call) (any, error) { return c.Invites(c.ctx) }},
	{"POST", "invites", http.StatusCreated, createInvite},
	{"POST", "invites/{id}/revoke", http.StatusNoContent, withID(func(c call, id store.InviteID) error { return c.RevokeInvite(c.ctx, c.by, id) })},
	{"GET", "nodes", http.StatusOK, func(c call) (any, error) { return c.Nodes(c.ctx) }},
	{"PUT", "nodes/{id}/name", http.StatusNoContent, withID(renameNode)},
	{"PUT", "nodes/{id}/footprints", http.StatusNoContent, withID(setFootprints)},
	{"POST", "nodes/{id}/drain", http.StatusNoContent, withID(drainNode)},
	{"POST", "nodes/{id}/undrain", http.StatusNoContent, withID(func(c call, id protocol.NodeID) error { return c.DrainNode(c.ctx, c.by, id, false) })},
	{"POST", "nodes/{id}/revoke", http.StatusNoContent, withID(func(c call, id protocol.NodeID) error { return c.RevokeNode(c.ctx, c.by, id) })},
	{"DELETE", "nodes/{id}", http.StatusNoContent, withID(func(c call, id protocol.NodeID) error { return c.DeleteNode(c.ctx, c.by, id) })},
	{"POST", "streams/{name}/end", http.StatusNoContent, func(c call) (any, error) { return nil, c.EndStream(c.ctx, c.by, c.stream()) }},
	{"POST", "streams/{name}/resume", http.StatusNoContent, func(c call) (any, error) { return nil, c.ResumeStream(c.ctx, c.by, c.stream()) }},
	{"PUT", "programme", http.StatusNoContent, setProgramme},
	{"PUT", "viewers", http.StatusNoContent, setViewers},
}, termRoutes, recordingRoutes)

// id is the number in the path.
func (c call) id() (int64, error) {
	id, err := strconv.ParseInt(c.r.PathValue("id"), 10, 64)
	if err != nil {
		return 0, invalid("%.40q is not a number: use the \"id\" that the list gives", c.r.PathValue("id"))
	}
	return id, nil
}

func (c call) stream() protocol.StreamName { return protocol.StreamName(c.r.PathValue("name")) }

// withID serves an action on the thing whose number is in the path.
func withID[ID ~int64](act func(call, ID) error) func(call) (any, error) {
	return func(c call) (any, error) {
		id, err := c.id()
		if err != nil {
			return nil, err
		}
		return nil, act(c, ID(id))
	}
}

func createInvite(c call) (any, error) {
	request, err := decode[InviteRequest](c.r)
	if err != nil {
		return nil, err
	}
	return c.CreateInvite(c.ctx, c.by, request)
}

// drainNode puts a warning in a header, since the answer has no body.
func drainNode(c call, id protocol.NodeID) error {
	warning, err := c.DrainWarning(c.ctx, id)
	if err != nil {
		return err
	}
	if warning != "" {
		c.w.Header().Set("Charms-Warning", mime.QEncoding.Encode("utf-8", warning))
	}
	return c.DrainNode(c.ctx, c.by, id, true)
}

func renameNode(c call, id protocol.NodeID) error {
	body, err := decode[struct {
		Name string `json:"name"`
	}](c.r)
	if err != nil {
		return err
	}
	return c.RenameNode(c.ctx, c.by, id, body.Name)
}

func setFootprints(c call, id protocol.NodeID) error {
	body, err := decode[struct {
		Footprints []string `json:"footprints"`
	}](c.r)
	if err != nil {
		return err
	}
	if body.Footprints == nil {
		return invalid(`the field "footprints" is missing: send [] to remove them all`)
	}
	return c.SetFootprints(c.ctx, c.by, id, body.Footprints)
}

func setProgramme(c call) (any, error) {
	body, err := decode[struct {
		Public *bool `json:"public"`
	}](c.r)
	if err != nil {
		return nil, err
	}
	if body.Public == nil {
		return nil, invalid(`the field "public" is missing: send true or false`)
	}
	return nil, c.SetProgrammePublic(c.ctx, c.by, *body.Public)
}
