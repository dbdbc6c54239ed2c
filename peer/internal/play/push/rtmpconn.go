package push

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/bluenviron/gortmplib/pkg/amf0"
	"github.com/bluenviron/gortmplib/pkg/bytecounter"
	"github.com/bluenviron/gortmplib/pkg/handshake"
	"github.com/bluenviron/gortmplib/pkg/message"

	"charms/internal/contain"
)

// maxUnreadable is how many messages in a row may be skipped. An error of the socket repeats at once, and so ends reading too.
const maxUnreadable = 8

// errRefused leaves out the server's own words, which may repeat the key.
var errRefused = errors.New("the server refuses the stream: check the key, and that nobody else is sending under it")

// rtmpConn is a publisher's connection, and a gortmplib.Conn. That library's own client
// gives up at the onFCPublish that ffmpeg answers with, and cannot answer pings while it sends.
type rtmpConn struct {
	socket  net.Conn
	counted *bytecounter.ReadWriter
	reader  *message.Reader
	release func() bool
	reading sync.WaitGroup

	mu     sync.Mutex
	writer *message.Writer
}

func newRTMPConn(ctx context.Context, socket net.Conn) *rtmpConn {
	c := &rtmpConn{socket: socket, counted: bytecounter.NewReadWriter(socket)}
	c.reader = message.NewReader(c.counted, c.counted.Reader, func(count uint32) error { return c.Write(&message.Acknowledge{Value: count}) })
	c.writer = message.NewWriter(c.counted, c.counted.Writer, false)
	c.release = context.AfterFunc(ctx, func() { _ = socket.Close() })
	return c
}

func (c *rtmpConn) close() {
	c.release()
	_ = c.socket.Close()
	c.reading.Wait()
}

func (c *rtmpConn) BytesReceived() uint64 { return c.counted.Reader.Count() }
func (c *rtmpConn) BytesSent() uint64     { return c.counted.Writer.Count() }

func (c *rtmpConn) Write(m message.Message) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	_ = c.socket.SetWriteDeadline(time.Now().Add(timeout)) // it fails only where the write will
	return c.writer.Write(m)
}

// Read skips the messages that cannot be parsed, and answers pings.
func (c *rtmpConn) Read() (m message.Message, err error) {
	for range maxUnreadable {
		if m, err = c.reader.Read(); err == nil {
			break
		}
	}
	if ping, ok := m.(*message.UserControlPingRequest); ok {
		err = c.Write(&message.UserControlPingResponse{ServerTime: ping.ServerTime})
	}
	return m, err
}

// publish asks the server to take a stream, and from then on reads whatever it sends.
func (c *rtmpConn) publish(server, app, key string, log *slog.Logger) error {
	const commands, streamCommands, firstStream, chunkSize = 3, 4, 0x1000000, 4096
	_ = c.socket.SetDeadline(time.Now().Add(timeout))
	if _, _, err := handshake.DoClient(c.counted, false, false); err != nil {
		return fmt.Errorf("no RTMP server answers there: %w", err)
	}
	for _, step := range []struct {
		message message.Message
		answer  string
	}{
		{&message.CommandAMF0{ChunkStreamID: commands, Name: "connect", CommandID: 1, Arguments: []any{amf0.Object{
			{Key: "app", Value: app}, {Key: "type", Value: "nonprivate"}, {Key: "flashVer", Value: "FMLE/3.0 (compatible; CHARMS)"}, {Key: "tcUrl", Value: server + "/" + app},
		}}}, "_result"},
		{&message.SetChunkSize{Value: chunkSize}, ""},
		{&message.CommandAMF0{ChunkStreamID: commands, Name: "releaseStream", CommandID: 2, Arguments: []any{nil, key}}, ""},
		{&message.CommandAMF0{ChunkStreamID: commands, Name: "FCPublish", CommandID: 3, Arguments: []any{nil, key}}, ""},
		{&message.CommandAMF0{ChunkStreamID: commands, Name: "createStream", CommandID: 4, Arguments: []any{nil}}, "_result"},
		{&message.CommandAMF0{ChunkStreamID: streamCommands, MessageStreamID: firstStream, Name: "publish", CommandID: 5, Arguments: []any{nil, key, "live"}}, "onStatus"},
	} {
		err := c.Write(step.message)
		if command, ok := step.message.(*message.CommandAMF0); ok && err == nil && step.answer != "" {
			err = c.await(step.answer, command.CommandID)
		}
		if err != nil {
			return err
		}
	}
	_ = c.socket.SetDeadline(time.Time{})
	c.reading.Go(func() {
		contain.Do(log, "reading from an RTMP server", func() {
			for err := error(nil); err == nil; {
				_, err = c.Read()
			}
		})
		_ = c.socket.Close() // which the next write reports
	})
	return nil
}

// await reads up to the answer to a command. An onStatus need not name its command.
func (c *rtmpConn) await(name string, id int) error {
	for {
		m, err := c.Read()
		if err != nil {
			return fmt.Errorf("the server hung up or does not answer, as many do at a wrong key: %w", err)
		}
		switch answer, ok := m.(*message.CommandAMF0); {
		case !ok || answer.CommandID != id && answer.Name != "onStatus":
		case answer.Name == "_error" || isError(answer):
			return errRefused
		case answer.Name == name:
			return nil
		}
	}
}

func isError(answer *message.CommandAMF0) bool {
	for _, argument := range answer.Arguments {
		if info, ok := argument.(amf0.Object); ok {
			if level, _ := info.GetString("level"); level == "error" {
				return true
			}
		}
	}
	return false
}
