#!/usr/bin/env bash
# As root: runs a command with TMPDIR on a file system of its own that freezes for 5 s every 4 to 15 s.
# A busy disk may do that, and no test may fail because of it.
set -euo pipefail

((EUID == 0)) || {
	echo "stalling.sh: mounting and freezing a file system needs root" >&2
	exit 1
}

declare work
work=$(mktemp -d /var/tmp/btrlog-stalling-XXXXXX)
declare -r work mounted=$work/tmp
declare -i freezer=0

clean_up() {
	if ((freezer)); then
		kill "$freezer" 2>/dev/null || true
		wait "$freezer" || true
	fi
	if mountpoint -q "$mounted"; then
		fsfreeze --unfreeze "$mounted" 2>/dev/null || true
		umount --lazy "$mounted"
	fi
	rm -rf "$work"
}
trap clean_up EXIT

chmod 755 "$work"
mkdir "$mounted"
truncate --size 30G "$work/image"
mkfs.ext4 -q -E lazy_journal_init=1 "$work/image"
mount -o loop "$work/image" "$mounted"
chmod 1777 "$mounted"

(
	trap exit TERM # so that it ends between two commands, never during a freeze call
	while sleep $((4 + RANDOM % 12)); do
		fsfreeze --freeze "$mounted"
		sleep 5
		fsfreeze --unfreeze "$mounted"
	done
) &
freezer=$!

TMPDIR=$mounted "$@"
kill -0 "$freezer" 2>/dev/null || {
	echo "stalling.sh: the file system could not be frozen, so the run shows nothing" >&2
	exit 1
}
