package portal

import (
	"net/url"
	"strconv"
)

// pageSize is how many rows a list shows at once.
const pageSize = 50

// pager leads through a long list.
type pager struct {
	Page, Pages, Total int
	Previous, Next     string
}

// paginate returns the rows of the page that the address asks for, or of the nearest.
func paginate[T any](address *url.URL, rows []T) ([]T, pager) {
	query := address.Query()
	query.Del("done")
	p := pager{Total: len(rows), Pages: max(1, (len(rows)+pageSize-1)/pageSize)}
	p.Page, _ = strconv.Atoi(query.Get("page"))
	p.Page = min(max(p.Page, 1), p.Pages)
	link := func(page int) string {
		query.Set("page", strconv.Itoa(page))
		return address.Path + "?" + query.Encode()
	}
	if p.Page > 1 {
		p.Previous = link(p.Page - 1)
	}
	if p.Page < p.Pages {
		p.Next = link(p.Page + 1)
	}
	return rows[(p.Page-1)*pageSize : min(p.Page*pageSize, len(rows))], p
}

// excerpt is the beginning of a list that may be too long to show.
type excerpt[T any] struct {
	Some        []T
	Total, More int
}

// firstOf returns up to limit of the items that keep accepts.
func firstOf[T any](items []T, limit int, keep func(T) bool) excerpt[T] {
	var e excerpt[T]
	for _, item := range items {
		if !keep(item) {
			continue
		}
		if e.Total++; e.Total <= limit {
			e.Some = append(e.Some, item)
		}
	}
	e.More = e.Total - len(e.Some)
	return e
}
