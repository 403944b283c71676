#!/usr/bin/env bash
# Runs each fuzz target for a time: fuzz.sh DURATION [PATTERN]
# Go keeps a failing input in the package's testdata, where every later test run repeats it.
set -euo pipefail

declare -r duration=$1 pattern=${2:-}
declare -i failed=0
declare file target output

while IFS=: read -r file target; do
	if output=$(go test -run '^$' -fuzz "^$target\$" -fuzztime "$duration" -fuzzminimizetime 100x "${file%/*}" 2>&1 </dev/null); then
		echo "ok   ${file%/*} $target, $(grep -o 'execs: [0-9]*' <<<"$output" | tail -n 1)"
	else
		printf 'FAIL %s %s\n%s\n' "${file%/*}" "$target" "$output"
		failed=1
	fi
done < <(grep -rEo --include='*_test.go' '^func Fuzz\w+' . | sed 's/:func /:/' | grep -E -- "$pattern" | sort)
exit "$failed"
