package alert

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"charms/protocol"
	"charms/server/internal/store"
)

const (
	// answerWithin is what a receiver gets to take a message.
	answerWithin = 10 * time.Second
	// maxLines keeps the text of a message, when a whole district goes dark, to what a chat shows.
	maxLines = 20
	maxURL   = 2000

	secretPrefix = "whsec_"
)

// message is the body of a request to the webhook.
type message struct {
	Type string    `json:"type"`
	At   time.Time `json:"timestamp"`
	// Text is the field that chat services show.
	Text   string  `json:"text"`
	Alerts []entry `json:"alerts"`
}

type entry struct {
	Status string `json:"status"`
	store.Alert
}

// Message returns the body that tells of alerts that were raised or cleared.
func Message(alerts []store.Alert) []byte {
	m := message{Type: "alerts", At: time.Now()}
	var lines []string
	for _, a := range alerts {
		e, line := entry{"firing", a}, a.Text
		if !a.Cleared.IsZero() {
			e.Status, line = "resolved", "Over: "+a.Text
		}
		m.Alerts, lines = append(m.Alerts, e), append(lines, line)
	}
	if len(lines) > maxLines {
		lines = append(lines[:maxLines], fmt.Sprintf("And %d more.", len(lines)-maxLines))
	}
	// A chat takes what stands in angle brackets for a link or a mention, and peers choose their names.
	m.Text = strings.NewReplacer("<", "‹", ">", "›").Replace(strings.Join(lines, "\n"))
	return m.encode()
}

// TestMessage returns a body that tells of no trouble.
func TestMessage(now time.Time) []byte {
	return message{Type: "test", At: now, Text: "This is a test of the alerts of CHARMS. Nothing is wrong.", Alerts: []entry{}}.encode()
}

func (m message) encode() []byte {
	m.At = m.At.UTC().Truncate(time.Second)
	body, _ := json.Marshal(m) // it holds nothing that could fail
	return body
}

// Target checks a webhook's URL, and returns the part of it that may be shown.
func Target(address protocol.Secret) (string, error) {
	u, err := url.Parse(string(address))
	if err != nil || u.Scheme != "https" && u.Scheme != "http" || u.Hostname() == "" || len(address) > maxURL {
		return "", errors.New("that is not a webhook's URL: give one such as https://alerts.example.org/charms")
	}
	return u.Scheme + "://" + u.Host, nil
}

// NewSecret returns a key to sign with.
func NewSecret() protocol.Secret {
	key := make([]byte, 32)
	rand.Read(key)
	return protocol.Secret(secretPrefix + base64.StdEncoding.EncodeToString(key))
}

// sign follows the Standard Webhooks scheme. The time is signed too, so that a receiver can refuse a replay.
func sign(secret protocol.Secret, id, timestamp string, body []byte) string {
	key, _ := base64.StdEncoding.DecodeString(strings.TrimPrefix(string(secret), secretPrefix)) // NewSecret made it
	mac := hmac.New(sha256.New, key)
	mac.Write([]byte(id + "." + timestamp + "."))
	mac.Write(body)
	return "v1," + base64.StdEncoding.EncodeToString(mac.Sum(nil))
}

// statusError is an answer other than success.
type statusError int

func (s statusError) Error() string {
	words := fmt.Sprintf("the webhook answered %d %s", int(s), http.StatusText(int(s)))
	if s/100 == 3 {
		words += ", and redirects are not followed: give the final URL"
	}
	return words
}

// final reports whether trying again is of no use.
func (s statusError) final() bool {
	return s < http.StatusInternalServerError && s != http.StatusRequestTimeout && s != http.StatusTooManyRequests
}

// Post makes one attempt to deliver a message. Its error holds no more of the URL than the host.
func Post(ctx context.Context, hook store.Webhook, id string, body []byte) error {
	ctx, cancel := context.WithTimeout(ctx, answerWithin)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, string(hook.URL), bytes.NewReader(body))
	if err != nil {
		return errors.New("the webhook's URL cannot be used: set it again")
	}
	timestamp := strconv.FormatInt(time.Now().Unix(), 10)
	request.Close = true // messages are rare
	request.Header.Set("Content-Type", "application/json")
	request.Header.Set("User-Agent", "charms-server")
	request.Header.Set("Webhook-Id", id)
	request.Header.Set("Webhook-Timestamp", timestamp)
	request.Header.Set("Webhook-Signature", sign(hook.Secret, id, timestamp, body))
	client := http.Client{CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	answer, err := client.Do(request)
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("the webhook did not answer within %v", answerWithin)
	}
	if failed, ok := errors.AsType[*url.Error](err); ok {
		return fmt.Errorf("the webhook cannot be reached: %w", failed.Err)
	}
	if err != nil {
		return err
	}
	defer answer.Body.Close()
	if answer.StatusCode/100 != 2 {
		return statusError(answer.StatusCode)
	}
	return nil
}
