package replica

import (
	"fmt"

	"github.com/jackc/pgx/v5/pgproto3"
)

// PostgreSQL's SQLSTATEs, which clients act on.
const (
	codeProtocolViolation  = "08P01"
	codeNotSupported       = "0A000"
	codeInvalidParameter   = "22023"
	codeInvalidAuthSpec    = "28000"
	codeInvalidPassword    = "28P01"
	codeSyntaxError        = "42601"
	codeInvalidName        = "42602"
	codeUndefinedObject    = "42704"
	codeDuplicateObject    = "42710"
	codeTooManyConnections = "53300"
	codeLimitExceeded      = "53400"
	codeObjectInUse        = "55006"
	codeQueryCanceled      = "57014"
	codeAdminShutdown      = "57P01"
	codeCannotConnectNow   = "57P03"
	codeIOError            = "58030"
	codeUndefinedFile      = "58P01"
	codeInternalError      = "XX000"
	codeDataCorrupted      = "XX001"
)

// sqlError is an error that the client is told of. Any other error just ends its connection.
type sqlError struct {
	code, message, hint string
	fatal               bool // ends the connection, not only the command
}

func errorf(code, format string, args ...any) *sqlError {
	return &sqlError{code: code, message: fmt.Sprintf(format, args...)}
}

func fatalf(code, format string, args ...any) *sqlError {
	return &sqlError{code: code, message: fmt.Sprintf(format, args...), fatal: true}
}

func (e *sqlError) withHint(hint string) *sqlError {
	e.hint = hint
	return e
}

func (e *sqlError) Error() string { return e.message }

func (e *sqlError) response() *pgproto3.ErrorResponse {
	severity := "ERROR"
	if e.fatal {
		severity = "FATAL"
	}
	return &pgproto3.ErrorResponse{Severity: severity, SeverityUnlocalized: severity, Code: e.code, Message: e.message, Hint: e.hint}
}
