package portal

import (
	"encoding/base64"
	"errors"
	"html/template"
	"io"
	"net/http"
	"net/url"

	"charms/protocol"
	"charms/server/internal/admin"
)

// A list of schools is first shown as it was read, and its invites are made only when that is confirmed.

// encodings are the code pages in which spreadsheets save plain CSV.
var encodings = []option{
	{"", "Unicode or Western"}, {"windows-1250", "Central European"}, {"windows-1251", "Cyrillic"}, {"windows-1253", "Greek"},
	{"windows-1254", "Turkish"}, {"windows-1255", "Hebrew"}, {"windows-1256", "Arabic"}, {"windows-1257", "Baltic"},
	{"windows-1258", "Vietnamese"}, {"windows-874", "Thai"}, {"gbk", "Chinese, simplified"}, {"big5", "Chinese, traditional"},
	{"shift_jis", "Japanese"}, {"euc-kr", "Korean"}, {"macintosh", "Mac Roman"},
}

func (p *portal) schoolsPage(v *visit) error { return p.showSchoolsForm(v, url.Values{}, nil) }

func (p *portal) showSchoolsForm(v *visit, form url.Values, refused error) error {
	return p.render(v, "schools", struct {
		page
		Form      url.Values
		Encodings []option
	}{p.page(v, invitesSection, "Invite a list of schools", refused), form, encodings})
}

// readSchools takes the list that was confirmed, or else the file, or else what was pasted.
func readSchools(v *visit) (r admin.ImportRequest, err error) {
	if err := v.ParseMultipartForm(maxForm); err != nil && !errors.Is(err, http.ErrNotMultipart) {
		return r, invalid("the list is too large or damaged: delete the columns that are not needed, or split it")
	}
	r = admin.ImportRequest{
		InviteRequest: admin.InviteRequest{Role: protocol.RoleHost, Tags: v.PostForm["tags"]},
		Encoding:      v.field("encoding"), Replace: v.field("replace") != "", DryRun: !v.PostForm.Has("confirmed"),
	}
	if !r.DryRun {
		if r.List, err = base64.RawURLEncoding.DecodeString(v.field("confirmed")); err != nil {
			return r, invalid("the form is damaged: give the list again")
		}
		return r, nil
	}
	file, _, err := v.FormFile("file")
	if err != nil {
		r.List, r.Encoding = []byte(v.PostForm.Get("list")), ""
		return r, nil
	}
	defer file.Close()
	r.List, err = io.ReadAll(file)
	return r, err
}

func (p *portal) importSchools(v *visit) error {
	var imported admin.Imported
	request, err := readSchools(v)
	if err == nil {
		imported, err = p.Admin.ImportSchools(v.Context(), v.actor(), request)
	}
	if err != nil {
		return p.showSchoolsForm(v, v.PostForm, err)
	}
	view := struct {
		page
		admin.Imported
		Request admin.ImportRequest
		// List is to be posted again. File holds the secrets, which no address of the server does.
		List string
		File template.URL
	}{page: p.page(v, invitesSection, "Check the list", nil), Imported: imported, Request: request}
	if request.DryRun {
		view.List = base64.RawURLEncoding.EncodeToString(request.List)
	} else {
		view.Title, view.status = "The invites are ready", http.StatusCreated
		view.File = template.URL("data:text/csv;base64," + base64.StdEncoding.EncodeToString(imported.CSV()))
	}
	return p.render(v, "imported", view)
}
