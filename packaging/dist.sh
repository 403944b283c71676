#!/usr/bin/env bash
# Builds a static archive and a .deb for each architecture.
#
#   dist.sh OUTPUT-DIR VERSION ARCH...
set -euo pipefail
umask 022
mkdir -p "$1"
output=$(realpath "$1")
declare -r output version=${2:-unknown}
shift 2
cd "$(dirname "$0")/.."
work=$(mktemp -d)
declare -r work
trap 'rm -rf "$work"' EXIT

# A Debian version starts with a digit, and an untagged build sorts before every release.
declare number=0~$version
[[ ! $version =~ ^v?[0-9]+\. ]] || number=${version#v}
number=${number//-/+}

# build ARCH FILE
build() {
	CGO_ENABLED=0 GOOS=linux GOARCH=$1 go build -trimpath -ldflags "-s -w -X main.version=$version" -o "$2" ./cmd/btrlog
}

# The manual links to packaging/, so both keep their places.
copy_manual() {
	mkdir -p "$1/packaging"
	cp -r README.md docs "$1"
	cp -r packaging/{alerts.yml,policies,systemd,etc,sysctl.conf} "$1/packaging"
}

# archive ARCH
archive() {
	local -r name=btrlog_${number}_linux_$1
	install -D "$work/$1" "$work/$name/btrlog"
	copy_manual "$work/$name"
	tar -C "$work" --owner=0 --group=0 --sort=name --mode=u=rwX,go=rX -czf "$output/$name.tar.gz" "$name"
}

# deb ARCH
deb() {
	local -r root=$work/deb-$1
	install -D "$work/$1" "$root/usr/bin/btrlog"
	install -D -m 644 -t "$root/lib/systemd/system" packaging/systemd/*
	install -D -m 644 packaging/sysctl.conf "$root/usr/lib/sysctl.d/10-btrlog.conf"
	install -D -m 644 -t "$root/usr/share/btrlog" packaging/alerts.yml
	install -D -m 644 "$work/bash" "$root/usr/share/bash-completion/completions/btrlog"
	install -D -m 644 "$work/zsh" "$root/usr/share/zsh/vendor-completions/_btrlog"
	install -D -m 644 "$work/fish" "$root/usr/share/fish/vendor_completions.d/btrlog.fish"
	copy_manual "$root/usr/share/doc/btrlog"
	chmod -R u=rwX,go=rX "$root"
	install -D -m 600 -t "$root/etc/btrlog" packaging/etc/* # they may hold secrets, and systemd reads them as root
	install -D -t "$root/DEBIAN" packaging/debian/*
	(cd "$root" && printf '/%s\n' etc/btrlog/*) >"$root/DEBIAN/conffiles"
	cat >"$root/DEBIAN/control" <<-END
		Package: btrlog
		Version: $number
		Architecture: $1
		Maintainer: pgbtrlog
		Installed-Size: $(du -sk "$root" | cut -f1)
		Depends: passwd
		Recommends: ca-certificates
		Section: database
		Priority: optional
		Description: quorum log for PostgreSQL's WAL
		 Keeps every acknowledged commit of a stock PostgreSQL on a quorum of log
		 nodes, and archives the WAL to S3.
	END
	dpkg-deb --root-owner-group -Zgzip --build "$root" "$output/btrlog_${number}_$1.deb" >/dev/null
}

rm -f "$output"/btrlog_*.{deb,tar.gz} # so that a wildcard names one version
host=$(go env GOHOSTARCH)
build "$host" "$work/$host"
for shell in bash zsh fish; do
	"$work/$host" completion "$shell" >"$work/$shell"
done
for arch; do
	[[ $arch == "$host" ]] || build "$arch" "$work/$arch"
	archive "$arch"
	deb "$arch"
done
cd "$output"
sha256sum btrlog_"$number"_* | tee SHA256SUMS
