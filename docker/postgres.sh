#!/usr/bin/env bash
# The entry point of the Compose file's PostgreSQL: primary, replica, restore, run for a primary under btrlog run,
# or host and the flags of a btrlog run that fails over.
set -euo pipefail
declare -r backup=/backups/base

# make_primary [SETTING...]
make_primary() {
	initdb --auth-local=trust --auth-host=scram-sha-256 --pwfile=<(echo "$PGPASSWORD")
	echo "create role btrlog login replication password '$PGPASSWORD'" | postgres --single postgres >/dev/null
	echo "host all,replication all all scram-sha-256" >>"$PGDATA/pg_hba.conf"
	printf '%s\n' "listen_addresses = '*'" "$@" >>"$PGDATA/postgresql.conf"
}

# The log must hold the WAL from the backup's start on, so the backup waits for the sink.
take_backup() {
	until [[ $(psql -h primary -Atc "select sync_state from pg_stat_replication where application_name = 'btrlog'") == sync ]]; do
		sleep 1
	done
	rm -rf "$backup.new"
	pg_basebackup -h primary -U btrlog -D "$backup.new" --checkpoint=fast --wal-method=none
	mv "$backup.new" "$backup"
}

# from_backup SIGNAL-FILE SETTING
from_backup() {
	cp -a "$backup/." "$PGDATA"
	chmod 700 "$PGDATA"
	echo "$2" >>"$PGDATA/postgresql.auto.conf"
	touch "$PGDATA/$1"
}

if [[ ! -e $PGDATA/PG_VERSION ]]; then
	case ${1:-} in
	primary | run) make_primary "synchronous_standby_names = 'btrlog'" ;;
	# The database that --create would make lets in no other machine.
	host) [[ ${BTRLOG_CREATE:-} != true ]] || make_primary ;;
	replica)
		[[ -d $backup ]] || take_backup
		from_backup standby.signal "primary_conninfo = 'host=follower port=5433 user=replicator application_name=replica'"
		;;
	restore) from_backup recovery.signal "restore_command = 'btrlog restore %f %p || { btr=\$?; exit \$((btr==1?1:255)); }'" ;;
	*)
		echo "usage: postgres.sh primary|replica|restore|run|host" >&2
		exit 2
		;;
	esac
fi
[[ ${1:-} != run && ${1:-} != host ]] || exec btrlog run "${@:2}"
exec postgres
