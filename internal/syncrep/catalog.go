package syncrep

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5/pgconn"
)

// OptOuts returns, for each role or database whose commits wait for nobody, the statement that undoes that.
func OptOuts(ctx context.Context, pg *pgconn.PgConn) (resets []string, err error) {
	result := pg.ExecParams(ctx, `select format('ALTER ROLE %s%s RESET synchronous_commit',
			coalesce(quote_ident(r.rolname), 'ALL'), ' IN DATABASE ' || quote_ident(d.datname))
		from pg_db_role_setting s left join pg_roles r on r.oid = s.setrole left join pg_database d on d.oid = s.setdatabase
		where r.rolcanlogin is not false
			and exists (select from unnest(s.setconfig) c where c ~* '^synchronous_commit=(off|local|false|no|0)$')
		order by r.rolname, d.datname`, nil, nil, nil, nil).Read()
	for _, row := range result.Rows {
		resets = append(resets, string(row[0]))
	}
	return resets, result.Err
}

// Namesake describes a standby that goes by the sink's name without its slot, or returns "".
//
// A spare sink connects under that name too, to try the slot, so a connection that is seen to be
// new or idle does not count. Another role's may hide both.
func Namesake(ctx context.Context, pg *pgconn.PgConn, name, slot string) (string, error) {
	result := pg.ExecParams(ctx, `select r.pid from pg_stat_replication r join pg_stat_activity a using (pid)
		where lower(r.application_name) = lower($1)
			and a.state is distinct from 'idle' and (a.backend_start > now() - interval '1 s') is not true
			and r.pid not in (select active_pid from pg_replication_slots where slot_name = $2 and active)
		order by 1 limit 1`, [][]byte{[]byte(name), []byte(slot)}, nil, nil, nil).Read()
	if result.Err != nil || len(result.Rows) == 0 {
		return "", result.Err
	}
	return fmt.Sprintf("a standby that does not use slot %s calls itself %s (pid %s in pg_stat_replication), and can acknowledge in the sink's place",
		slot, name, result.Rows[0][0]), nil
}
