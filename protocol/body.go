package protocol

// Body is a pointer to one of this package's messages, such as *Hello.
type Body interface {
	// messageType is the name in the Header. Once released, it never changes.
	messageType() string
}

func (*Hello) messageType() string          { return "Hello" }
func (*Welcome) messageType() string        { return "Welcome" }
func (*Error) messageType() string          { return "Error" }
func (*Resume) messageType() string         { return "Resume" }
func (*Profile) messageType() string        { return "Profile" }
func (*Offer) messageType() string          { return "Offer" }
func (*Withdraw) messageType() string       { return "Withdraw" }
func (*Request) messageType() string        { return "Request" }
func (*Release) messageType() string        { return "Release" }
func (*Waiting) messageType() string        { return "Waiting" }
func (*Subscribe) messageType() string      { return "Subscribe" }
func (*Describe) messageType() string       { return "Describe" }
func (*Browse) messageType() string         { return "Browse" }
func (*Catalog) messageType() string        { return "Catalog" }
func (*MeasureRequest) messageType() string { return "MeasureRequest" }
func (*MeasureGrant) messageType() string   { return "MeasureGrant" }
func (*Measured) messageType() string       { return "Measured" }
func (*Leave) messageType() string          { return "Leave" }
func (*Report) messageType() string         { return "Report" }
func (*Session) messageType() string        { return "Session" }
func (*Primed) messageType() string         { return "Primed" }
func (*Punch) messageType() string          { return "Punch" }
func (*SessionState) messageType() string   { return "SessionState" }
func (*Assign) messageType() string         { return "Assign" }
func (*Switched) messageType() string       { return "Switched" }
func (*Close) messageType() string          { return "Close" }
func (*ProbePath) messageType() string      { return "ProbePath" }
func (*PathProbed) messageType() string     { return "PathProbed" }
func (*Play) messageType() string           { return "Play" }
func (*Playing) messageType() string        { return "Playing" }
func (*Pause) messageType() string          { return "Pause" }
func (*Shares) messageType() string         { return "Shares" }
func (*Viewer) messageType() string         { return "Viewer" }
func (*ViewerAnswer) messageType() string   { return "ViewerAnswer" }
func (*ViewerEnd) messageType() string      { return "ViewerEnd" }

// layouts holds the layout of every message, by its type name.
var layouts = layoutsOf(
	new(Hello),
	new(Welcome),
	new(Error),
	new(Resume),
	new(Profile),
	new(Offer),
	new(Withdraw),
	new(Request),
	new(Release),
	new(Waiting),
	new(Subscribe),
	new(Describe),
	new(Browse),
	new(Catalog),
	new(MeasureRequest),
	new(MeasureGrant),
	new(Measured),
	new(Leave),
	new(Report),
	new(Session),
	new(Primed),
	new(Punch),
	new(SessionState),
	new(Assign),
	new(Switched),
	new(Close),
	new(ProbePath),
	new(PathProbed),
	new(Play),
	new(Playing),
	new(Pause),
	new(Shares),
	new(Rehearse),
	new(Landmarks),
	new(Clock),
	new(Timetable),
	new(Holdings),
	new(Recordings),
	new(Fetch),
	new(Fetching),
	new(FetchSession),
	new(Viewer),
	new(ViewerAnswer),
	new(ViewerEnd),
)

// Error returns the Reason, or the Code where there is none.
func (e *Error) Error() string {
	if e.Reason == "" {
		return "refused: " + string(e.Code)
	}
	return e.Reason
}
