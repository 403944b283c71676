package replica

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgproto3"
)

var goodCommands = map[string]command{
	"":                           {},
	" ; ":                        {},
	"IDENTIFY_SYSTEM":            {verb: verbIdentifySystem},
	"\tidentify_system;\n":       {verb: verbIdentifySystem},
	"SHOW WAL_Segment_Size":      {verb: verbShow, name: "wal_segment_size"},
	`SHOW a."B""c"`:              {verb: verbShow, name: `a.B"c`},
	"TIMELINE_HISTORY 12":        {verb: verbTimelineHistory, timeline: 12},
	"READ_REPLICATION_SLOT face": {verb: verbReadSlot, name: "face"},

	`DROP_REPLICATION_SLOT "wait" WAIT`:                            {verb: verbDropSlot, name: "wait", wait: true},
	`CREATE_REPLICATION_SLOT "1st" PHYSICAL`:                       {verb: verbCreateSlot, name: "1st"},
	`CREATE_REPLICATION_SLOT s TEMPORARY PHYSICAL RESERVE_WAL`:     {verb: verbCreateSlot, name: "s", temporary: true, reserveWAL: true},
	`CREATE_REPLICATION_SLOT "s" TEMPORARY PHYSICAL (RESERVE_WAL)`: {verb: verbCreateSlot, name: "s", temporary: true, reserveWAL: true},
	`CREATE_REPLICATION_SLOT s PHYSICAL ( RESERVE_WAL 'off')`:      {verb: verbCreateSlot, name: "s"},
	`CREATE_REPLICATION_SLOT s PHYSICAL (reserve_wal 1)`:           {verb: verbCreateSlot, name: "s", reserveWAL: true},

	`START_REPLICATION 0/03000000`:                  {verb: verbStartReplication, start: 0x3000000},
	`START_REPLICATION SLOT "s" A/ff TIMELINE 2`:    {verb: verbStartReplication, name: "s", start: 0xA000000FF, timeline: 2},
	`START_REPLICATION SLOT dead PHYSICAL DEAD/0 ;`: {verb: verbStartReplication, name: "dead", start: 0xDEAD << 32},
}

var badCommands = map[string]string{
	"BASE_BACKUP ( LABEL 'it''s', PROGRESS)":           codeNotSupported,
	"select 1":                                         codeNotSupported,
	"CREATE_REPLICATION_SLOT s LOGICAL pgoutput":       codeNotSupported,
	"START_REPLICATION SLOT s LOGICAL 0/0":             codeNotSupported,
	"ALTER_REPLICATION_SLOT s (FAILOVER)":              codeNotSupported,
	"IDENTIFY_SYSTEM; IDENTIFY_SYSTEM":                 codeSyntaxError,
	"SHOW":                                             codeSyntaxError,
	`SHOW "open`:                                       codeSyntaxError,
	`READ_REPLICATION_SLOT ""`:                         codeSyntaxError,
	"TIMELINE_HISTORY 0":                               codeSyntaxError,
	"TIMELINE_HISTORY 4294967296":                      codeSyntaxError,
	"START_REPLICATION":                                codeSyntaxError,
	"START_REPLICATION 100000000/0":                    codeSyntaxError,
	"START_REPLICATION 0/0 TIMELINE":                   codeSyntaxError,
	"CREATE_REPLICATION_SLOT s":                        codeSyntaxError,
	"CREATE_REPLICATION_SLOT s PHYSICAL (TWO_PHASE)":   codeSyntaxError,
	"CREATE_REPLICATION_SLOT s PHYSICAL (RESERVE_WAL":  codeSyntaxError,
	"CREATE_REPLICATION_SLOT s PHYSICAL RESERVE_WAL 1": codeSyntaxError,
}

func TestParseCommand(t *testing.T) {
	for text, want := range goodCommands {
		if got, err := parseCommand(text); got != want || err != nil {
			t.Errorf("%q: got %+v, %v; want %+v", text, got, err, want)
		}
	}
	for text, code := range badCommands {
		_, err := parseCommand(text)
		if told, ok := errors.AsType[*sqlError](err); !ok || told.code != code {
			t.Errorf("%q: got %#v, want SQLSTATE %s", text, err, code)
		}
	}
}

// canonical writes a command as the strictest client would.
func canonical(c command) string {
	name := `"` + strings.ReplaceAll(c.name, `"`, `""`) + `"`
	when := func(condition bool, text string) string { return map[bool]string{true: text}[condition] }
	return string(c.verb) + " " + map[verb]string{
		verbShow:            name,
		verbReadSlot:        name,
		verbTimelineHistory: fmt.Sprint(c.timeline),
		verbDropSlot:        name + when(c.wait, " WAIT"),
		verbCreateSlot:      fmt.Sprint(name, when(c.temporary, " TEMPORARY"), " PHYSICAL (RESERVE_WAL ", c.reserveWAL, ")"),
		verbStartReplication: when(c.name != "", "SLOT "+name) + " " + c.start.String() +
			when(c.timeline != 0, fmt.Sprint(" TIMELINE ", c.timeline)),
	}[c.verb]
}

func FuzzParseCommand(f *testing.F) {
	for text := range goodCommands {
		f.Add(text)
	}
	for text := range badCommands {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		c, err := parseCommand(text)
		if err != nil {
			// A NUL would end the message early, and what follows would be read as other fields.
			if told, ok := errors.AsType[*sqlError](err); !ok || told.fatal || strings.ContainsRune(told.message, 0) {
				t.Fatalf("the client cannot be told of %#v", err)
			}
			return
		}
		if again, err := parseCommand(canonical(c)); again != c || err != nil {
			t.Fatalf("%+v, written as %q, reads as %+v, %v", c, canonical(c), again, err)
		}
	})
}

func FuzzParseStartup(f *testing.F) {
	f.Add([]byte("\x00\x03\x00\x00user\x00u\x00replication\x00true\x00\x00"))
	f.Add([]byte("\x00\x03\x27\x0f_pq_.x\x00\x00\x00"))
	f.Fuzz(func(t *testing.T, packet []byte) {
		_, downgrade, err := parseStartup(packet)
		if err == nil && downgrade == nil && string(packet[:4]) != "\x00\x03\x00\x00" {
			t.Fatal("another version than 3.0 was accepted in silence")
		}
		if downgrade != nil && downgrade.NewestMinorProtocol != pgproto3.ProtocolVersion30 {
			t.Fatalf("offered %x", downgrade.NewestMinorProtocol)
		}
	})
}

func FuzzParseReply(f *testing.F) {
	f.Add([]byte("r" + strings.Repeat("\x01", statusSize-1)))
	f.Add([]byte("h" + strings.Repeat("\x00\x00\x00\x02", 6)))
	f.Fuzz(func(t *testing.T, data []byte) {
		r, err := parseReply(data)
		if err == nil && r.isFeedback != (data[0] == 'h') {
			t.Fatalf("%q read as %+v", data, r)
		}
		if xmin := r.horizon.Xmin; xmin != 0 && uint32(xmin) < 3 {
			t.Fatalf("the special transaction %d would hold back VACUUM", xmin)
		}
	})
}
