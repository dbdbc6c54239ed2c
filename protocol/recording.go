package protocol

// RecordingID names a recording at every node. It is made of lower-case
// letters, digits and hyphens, so it is safe in a path.
type RecordingID string
