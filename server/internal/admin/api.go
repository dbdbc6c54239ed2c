package admin

import (
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"

	"charms/protocol"
	"charms/server/internal/store"
)

// APIPrefix is the path under which API serves.
const APIPrefix = "/api/v1/"

// maxBody holds the largest event, with all its booked hosts.
const maxBody = 256 << 10

// API returns the JSON API, to be mounted at APIPrefix. It takes the admin
// token as a Bearer token, and no cookie.
func (s *Service) API(auth *Auth) http.Handler {
	mux := http.NewServeMux()
	allowed := map[string][]string{}
	for _, route := range routes {
		mux.HandleFunc(route.method+" "+APIPrefix+route.path, func(w http.ResponseWriter, r *http.Request) {
			r.Body = http.MaxBytesReader(w, r.Body, maxBody)
			result, err := route.serve(call{s, w, r, r.Context(), store.Actor("api " + remote(r).String())})
			if err != nil {
				refuse(w, Code(err), err.Error())
				return
			}
			reply(w, route.status, result)
		})
		allowed[route.path] = append(allowed[route.path], route.method)
	}
	for path, methods := range allowed {
		mux.HandleFunc(APIPrefix+path, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Allow", strings.Join(methods, ", "))
			refuse(w, http.StatusMethodNotAllowed, "this path takes "+strings.Join(methods, " and "))
		})
	}
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		refuse(w, http.StatusNotFound, "the API has no such path")
	})
	return SameOrigin(auth.Require(mux))
}

// Require passes on only the requests that bear the admin token.
func (a *Auth) Require(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if a.admit(w, r) {
			next.ServeHTTP(w, r)
		}
	})
}

// admit answers a request that lacks the admin token.
func (a *Auth) admit(w http.ResponseWriter, r *http.Request) bool {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		refuse(w, http.StatusUnauthorized, `send the admin token as "Authorization: Bearer TOKEN"`)
		return false
	}
	switch err := a.check(r.Context(), remote(r), protocol.Secret(strings.TrimSpace(token))); {
	case err == nil:
		return true
	case errors.Is(err, ErrBadToken), errors.Is(err, ErrThrottled):
		refuse(w, Code(err), err.Error())
	default: // the cause is not for strangers
		refuse(w, http.StatusServiceUnavailable, "the token cannot be checked, since the database does not answer")
	}
	return false
}

// Code returns the HTTP status that suits an error of this package or of the store.
func Code(err error) int {
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return http.StatusRequestEntityTooLarge
	}
	switch {
	case errors.Is(err, ErrInvalid):
		return http.StatusBadRequest
	case errors.Is(err, ErrBadToken):
		return http.StatusUnauthorized
	case errors.Is(err, ErrThrottled):
		return http.StatusTooManyRequests
	case errors.Is(err, store.ErrNotFound):
		return http.StatusNotFound
	case errors.Is(err, store.ErrConflict):
		return http.StatusConflict
	case errors.Is(err, store.ErrBusy), errors.Is(err, store.ErrNoAnswer):
		return http.StatusServiceUnavailable
	case errors.Is(err, ErrWebhook):
		return http.StatusBadGateway
	case errors.Is(err, store.ErrDiskFull):
		return http.StatusInsufficientStorage
	}
	return http.StatusInternalServerError
}

func refuse(w http.ResponseWriter, status int, reason string) {
	switch status {
	case http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", "Bearer")
	case http.StatusTooManyRequests:
		w.Header().Set("Retry-After", strconv.Itoa(int(guessEvery.Seconds())))
	}
	reply(w, status, struct {
		Error string `json:"error"`
	}{reason})
}

// document is an answer that is not JSON.
type document struct {
	mediaType string
	content   []byte
}

func reply(w http.ResponseWriter, status int, body any) {
	w.Header().Set("Cache-Control", "no-store")
	if status == http.StatusNoContent {
		w.WriteHeader(status)
		return
	}
	w.Header().Set("X-Content-Type-Options", "nosniff")
	if d, ok := body.(document); ok {
		w.Header().Set("Content-Type", d.mediaType)
		w.WriteHeader(status)
		_, _ = w.Write(d.content) // fails only if the client has gone
		return
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // fails only if the client has gone
}

// decode reads one JSON object. It refuses unknown fields: a mistyped limit
// would otherwise grant more than was meant.
func decode[T any](r *http.Request) (body T, err error) {
	decoder := json.NewDecoder(r.Body)
	decoder.DisallowUnknownFields()
	if err = decoder.Decode(&body); errors.Is(err, io.EOF) {
		return body, invalid("the request has no body: send a JSON object")
	}
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok && wrong.Field != "" {
		return body, invalid("the field %q cannot be a JSON %s", wrong.Field[strings.LastIndexByte(wrong.Field, '.')+1:], wrong.Value)
	}
	if err != nil {
		return body, invalid("the request's JSON cannot be used: %w", err)
	}
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return body, invalid("something follows the request's JSON object")
	}
	return body, nil
}
