package protocol

import "log/slog"

const placeholder = "[secret]"

// String hides the secret. Convert it to a string to use it.
func (Secret) String() string { return placeholder }

// GoString hides the secret from %#v.
func (Secret) GoString() string { return placeholder }

// LogValue hides the secret from logs.
func (Secret) LogValue() slog.Value { return slog.StringValue(placeholder) }

// String hides the key.
func (Key) String() string { return placeholder }

// GoString hides the key from %#v.
func (Key) GoString() string { return placeholder }

// LogValue hides the key from logs.
func (Key) LogValue() slog.Value { return slog.StringValue(placeholder) }
