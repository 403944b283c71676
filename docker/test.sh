#!/usr/bin/env bash
# Builds the images, brings the Compose file up with podman, and runs the drill in it.
#
# It needs root. Podman gets its own storage and namespaces, so nothing is pulled, nothing can reach
# another machine, and nothing stays behind.
set -euo pipefail
cd "$(dirname "$0")"

step() { echo "--- $SECONDS s: $*"; }

fail() {
	echo "FAIL: $*" >&2
	exit 1
}

if [[ ${1:-} != --isolated ]]; then
	((EUID == 0)) || fail "this test makes namespaces, so run it as root"
	go mod download
	work=$(mktemp -d)
	# Only empty cgroups can be removed, so others' containers are safe.
	trap 'rm -rf "$work"; rmdir /sys/fs/cgroup/{,*/}libpod_parent/{*/,} 2>/dev/null || true' EXIT
	chmod 755 "$work"
	unshare --mount --net --pid --fork --kill-child --mount-proc ./test.sh --isolated "$work"
	exit
fi

declare -r work=$2
ip link set lo up
mount -t tmpfs tmpfs /run
mount -t tmpfs tmpfs /dev/shm
export CONTAINERS_CONF=$work/containers.conf CONTAINERS_STORAGE_CONF=$work/storage.conf
export GO_IMAGE=localhost/base-go POSTGRES_IMAGE=localhost/base-postgres S3_IMAGE=localhost/base-s3 HAPROXY_IMAGE=localhost/base-haproxy
cat >"$CONTAINERS_CONF" <<END
[containers]
default_ulimits = ["nofile=4096:4096", "nproc=4096:4096"]
log_driver = "k8s-file"
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "file"
pull_policy = "never"
[network]
network_backend = "netavark"
network_config_dir = "$work/networks"
END
cat >"$CONTAINERS_STORAGE_CONF" <<END
[storage]
driver = "overlay"
graphroot = "$work/storage"
runroot = "/run/storage"
END

compose() { podman-compose --project-name btrlog "$@" >>"$work/compose.log" 2>&1; }

explain_failure() {
	local -ri code=$?
	local name
	if ((code != 0)); then
		tail -n 30 "$work/compose.log"
		for name in $(podman ps --all --format '{{.Names}}'); do
			step "$name"
			podman logs --tail 10 "$name" || true
		done
	fi
}
trap explain_failure EXIT
trap 'exit 130' INT TERM

# await WHAT COMMAND...
await() {
	local -ri deadline=$((SECONDS + 180))
	until "${@:2}" >"$work/last" 2>&1; do
		((SECONDS < deadline)) || fail "waiting for $1: $(<"$work/last")"
		sleep 1
	done
}

btrlog() { podman exec btrlog_follower_1 btrlog "$@"; }

# sql CONTAINER QUERY
sql() { podman exec "$1" psql -Atc "$2"; }

# holds CONTAINER CONDITION
holds() { [[ $(sql "$1" "select $2") == t ]]; }

# commit CONTAINER [PGBENCH-OPTION...] makes 1000 commits, each acknowledged if it succeeds.
commit() { echo "insert into ledger default values" | timeout 180 podman exec -i "$1" pgbench -n -c 4 -t 250 -f - "${@:2}" | grep '^tps'; }

# proxied PORT QUERY
proxied() { podman exec -e PGCONNECT_TIMEOUT=5 btrlog_replica_1 psql -h haproxy -p "$1" -Atc "$2"; }

# serves PORT CONDITION
serves() { [[ $(proxied "$1" "select $2") == t ]]; }

# The name of the host that HAProxy takes for the primary.
leader() { proxied 5000 "select rtrim(pg_read_file('/proc/sys/kernel/hostname'), E'\\n')"; }

step "building the images"
./bases.sh "$work"
compose --podman-build-args="-v $(go env GOROOT):/goroot:ro -v $(go env GOMODCACHE):/gomodcache:ro -v $(go env GOCACHE):/gocache" build
[[ $(podman inspect --format '{{.Config.User}}' localhost/btrlog) == 65532:65532 ]] || fail "the image must not run as root"
podman images --format '{{.Repository}} {{.Size}}' localhost/btrlog

step "starting the services"
CREATE=true compose up --detach --no-build
await "protection" btrlog status
await "the replica" holds btrlog_replica_1 "status = 'streaming' from pg_stat_wal_receiver"
btrlog status
podman exec btrlog_sink_1 btrlog doctor -d "host=primary,replica user=btrlog" | tail -n 1

step "three hosts behind HAProxy: destroying their primary and its disk"
await "a primary behind HAProxy" serves 5000 "not pg_is_in_recovery()"
proxied 5000 "create table ledger ()"
for host in db1 db2 db3; do
	await "$host" holds "btrlog_${host}_1" "count(*) = 0 from ledger"
done
commit btrlog_replica_1 -h haproxy -p 5000
lost=$(leader)
podman rm --force --volumes --time 0 "btrlog_${lost}_1"
await "another primary" serves 5000 "not pg_is_in_recovery()"
serves 5000 "count(*) = 1000 from ledger" || fail "commits were lost"
commit btrlog_replica_1 -h haproxy -p 5000

step "replacing that host, and switching over to it"
compose up --detach --no-build --no-deps --no-recreate "$lost"
await "the new $lost" holds "btrlog_${lost}_1" "pg_is_in_recovery() and count(*) = 2000 from ledger"
btrlog switchover --log hosts --to "$lost"
await "HAProxy to follow" serves 5000 "not pg_is_in_recovery()"
[[ $(leader) == "$lost" ]] || fail "HAProxy must lead to $lost"
commit btrlog_replica_1 -h haproxy -p 5000
await "a standby behind HAProxy" serves 5001 "pg_is_in_recovery() and count(*) = 3000 from ledger"
btrlog status --log hosts
podman stop --time 60 btrlog_db{1,2,3}_1

step "committing, with three nodes and then two"
sql btrlog_primary_1 "create table ledger ()"
commit btrlog_primary_1
podman rm --force --time 0 btrlog_node1_1
commit btrlog_primary_1

step "btrlog run as the first process of an unprivileged container, with a log of its own"
compose run --no-deps --detach --name supervised -e BTRLOG_LOG=supervised primary run
await "its protection" holds supervised "current_setting('btrlog.run') = 'on'"
first=$(podman exec supervised cat /proc/1/status)
for want in 'Name:\sbtrlog' 'Seccomp:\s2' 'CapEff:\s0{16}'; do
	grep -qE "^$want$" <<<"$first" || fail "the first process must have $want"
done
sql supervised "create table ledger ()"
commit supervised
sql supervised "copy (select) to program 'cat; sleep 0.1 &'" >/dev/null
# shellcheck disable=SC2016 # for the container's shell
await "an orphan to be collected" podman exec supervised bash -c '[[ $(cat /proc/[0-9]*/comm) != *sleep* ]]'
podman kill supervised
podman start supervised
await "its recovery" holds supervised "count(*) = 1000 from ledger"
podman stop --time 60 supervised
[[ $(podman inspect --format '{{.State.ExitCode}}' supervised) == 0 ]] || fail "the stop was not clean"

step "destroying the primary and its disk, and restoring the base backup"
podman kill btrlog_primary_1
podman rm --force --volumes btrlog_primary_1
compose run --no-deps --detach --name restored replica restore
await "the end of recovery" holds restored "not pg_is_in_recovery()"
holds restored "count(*) = 2000 from ledger" || fail "commits were lost"

step "promoting the replica, which the sink follows"
btrlog promote -d "host=replica user=postgres"
commit btrlog_replica_1
holds btrlog_replica_1 "count(*) = 3000 from ledger" || fail "commits were lost"
echo "ok: 2000 of 2000 acknowledged commits are on the restored server, and on the promoted replica"
