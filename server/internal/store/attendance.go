package store

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"strings"
	"time"

	"charms/protocol"
	"charms/server/internal/attendance"
)

// Sitting is what attendance is taken of: an event, or one of its rehearsals.
type Sitting struct {
	Event ScheduleID
	// Rehearsal is 0 for the event itself.
	Rehearsal RehearsalID
}

// attendanceColumns are in the order of attendanceFields.
const attendanceColumns = `received watched thinned degraded broken offline no_signal no_room unreachable connecting outdated
	thinning viewers packets repaired dish_lost socket_lost path_lost congestion_lost`

// attendanceFields serve to read a record and to write it.
func attendanceFields(r *attendance.Record) []any {
	m, l := &r.Missed, &r.Lost
	return []any{
		micros{&r.Received}, micros{&r.Watched}, micros{&r.Thinned}, micros{&r.Degraded}, micros{&r.Broken},
		micros{&m.Offline}, micros{&m.NoSignal}, micros{&m.NoRoom}, micros{&m.Unreachable}, micros{&m.Connecting}, micros{&m.Outdated},
		&r.Thinning, &r.Viewers, &r.Packets, &r.Repaired, &l.Dish, &l.Socket, &l.Path, &l.Congestion,
	}
}

func commas(columns string) string { return strings.Join(strings.Fields(columns), ", ") }

// SaveAttendance writes a sitting's records as they now stand. It also notes
// whose link has proved too narrow for the stream's rate, and whose has not.
func (s *Store) SaveAttendance(ctx context.Context, sitting Sitting, rate protocol.Rate, records []attendance.Record) error {
	var rows, narrow, wide [][]any
	for i := range records {
		r := &records[i]
		key := []any{sitting.Event, sitting.Rehearsal, r.Node, flag(r.Booked), r.Quality(), orNull(r.Trouble())}
		rows = append(rows, append(key, attendanceFields(r)...))
		switch {
		case rate == 0 || !r.Telling():
		case r.Narrow():
			narrow = append(narrow, []any{r.Node, rate})
		default:
			wide = append(wide, []any{r.Node, rate + rate/10})
		}
	}
	const values = "booked quality trouble " + attendanceColumns
	return s.writeBehind(ctx, func(ctx context.Context, tx *sql.Tx) error {
		err := s.insertRows(ctx, tx, "INSERT INTO attendance (event_id, rehearsal_id, node_id, "+commas(values)+")", replacing("event_id, rehearsal_id, node_id", values), rows)
		if err != nil {
			return err
		}
		if err := execChunks(ctx, tx, "DELETE FROM narrow_links WHERE node_id = $1 AND rate <= $2", wide, 1); err != nil {
			return err
		}
		return s.insertRows(ctx, tx, "INSERT INTO narrow_links (node_id, rate)", replacing("node_id", "rate")+" WHERE excluded.rate < narrow_links.rate", narrow)
	})
}

// Attendance returns a sitting's records, the worst first.
func (s *Store) Attendance(ctx context.Context, sitting Sitting) ([]attendance.Record, error) {
	records, err := list(ctx, s.reader, func(row scanner) (r attendance.Record, err error) {
		err = row.Scan(append([]any{&r.Node, &r.Name, &r.Booked}, attendanceFields(&r)...)...)
		return r, err
	}, "SELECT node_id, name, booked, "+commas(attendanceColumns)+" FROM attendance JOIN nodes n ON n.id = node_id WHERE event_id = $1 AND rehearsal_id = $2",
		sitting.Event, sitting.Rehearsal)
	attendance.Sort(records)
	return records, s.explain(err)
}

// micros reads and writes a duration as microseconds.
type micros struct{ d *time.Duration }

func (m micros) Value() (driver.Value, error) { return m.d.Microseconds(), nil }

func (m micros) Scan(src any) error {
	n, ok := src.(int64)
	if !ok {
		return fmt.Errorf("a duration is stored as %T", src)
	}
	*m.d = time.Duration(n) * time.Microsecond
	return nil
}
