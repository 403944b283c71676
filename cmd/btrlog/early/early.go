// Package early ends the program before its other packages are initialised, if it is a restore whose segment
// has been read ahead. It must import no more than it does, or it would run after them.
package early

import (
	"syscall"

	"github.com/btrlog/pgbtrlog/internal/pg/restore/express"
)

func init() {
	if express.Take() {
		syscall.Exit(0)
	}
}
