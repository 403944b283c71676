.DEFAULT_GOAL := help
.PHONY: help build install tools demo test test-long test-versions lint clean

PREFIX ?= /usr/local
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null)
PG_VERSIONS ?= 14 15 16 17 18
TOOLS = $(shell scripts/tools.sh dir)
# For the tests that make disks and networks of their own, which only root can.
ROOT_TOOLS = $(if $(filter 0,$(shell id -u)),apt mkfs.ext4 e2fsprogs apt losetup mount apt ip iproute2 apt nft nftables)

# The race detector needs a C compiler. It has nothing to see in the simulator,
# which is one goroutine, or under integration/ and internal/lab/, whose tests
# only drive other processes. Any other package gets it.
RACE = $(if $(filter 1,$(shell go env CGO_ENABLED)),-race)
UNRACED = /integration(/|$$)|/internal/log/sim$$|/internal/pg/failover$$|/internal/lab/
# It makes these up to eight times slower, so "test" runs them without it, and "test-long" again with it.
RACED_LATER = btrlog cmd/btrlog internal/pg/backup internal/pg/conninfo internal/pg/restore walsource
# Go's cache of results cannot see the programs that tests start.
# The tests mostly wait, so more run at once than there are cores.
GO_TEST = GORACE=atexit_sleep_ms=0 go test -count=1 -timeout 45m -parallel 5

# $(call test-packages,PACKAGES,TEST-FLAGS,BUILD-FLAGS,MORE-UNRACED) tests the packages, with the race detector where it is of use.
# The first line fails on a broken package, which the pipes would hide.
define test-packages
	go list $(3) $(1) >/dev/null
	go list $(3) $(1) | grep -Ev -e '$(UNRACED)' $(4:%=-e '/pgbtrlog/%$$') | xargs -r env $(GO_TEST) $(RACE) $(3) $(2)
	go list $(3) $(1) | grep -E -e '$(UNRACED)' $(4:%=-e '/pgbtrlog/%$$') | xargs -r env $(GO_TEST) $(3) $(2)
endef
LONG_PACKAGES = $(sort $(dir $(shell grep -rlE --include='*_test.go' '^//go:build.*\blong\b' .)))

export AWS_EC2_METADATA_DISABLED = true

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  %-15s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

build: ## Build the static binary, bin/btrlog
	CGO_ENABLED=0 go build -trimpath -ldflags '-X main.version=$(VERSION)' -o bin/btrlog ./cmd/btrlog

install: build ## Copy it into PREFIX/bin (default /usr/local)
	install -D bin/btrlog '$(DESTDIR)$(PREFIX)/bin/btrlog'

tools: ## Install PostgreSQL and an S3 server for the tests, if they are missing
	@scripts/tools.sh postgresql versitygw cc $(ROOT_TOOLS)

demo: build ## Destroy a primary under load, and count the commits that come back
	@scripts/tools.sh postgresql
	@CGO_ENABLED=0 TESTBED_BINARY='$(CURDIR)/bin/btrlog' go run -trimpath ./internal/lab/demo

.PHONY: drill
drill: build ## Watch three hosts fail over by themselves, and count the commits that they keep
	@scripts/tools.sh postgresql
	@CGO_ENABLED=0 TESTBED_BINARY='$(CURDIR)/bin/btrlog' go run -trimpath ./internal/lab/demo drill

.PHONY: bench
bench: build ## Measure btrlog beside its peers; ROWS=pgbench runs one row, BENCHFLAGS=-h lists them
	@scripts/tools.sh postgresql
	@CGO_ENABLED=0 TESTBED_BINARY='$(CURDIR)/bin/btrlog' go run -trimpath ./internal/lab/bench $(BENCHFLAGS) $(ROWS)

test: tools ## Run the tests, but for the slow scenarios
	@$(MAKE) --no-print-directory run-tests

test-long: tools ## Run the slow scenarios (TestLong..., behind the build tag "long"), more seeds and the slow race checks
	@scripts/tools.sh fake-gcs-server azurite postgresql-18
	@$(MAKE) --no-print-directory run-long-tests

# A second make, so that RACE sees the compiler that tools may have just installed.
.PHONY: run-tests run-long-tests
run-tests:
	$(call test-packages,./...,,,$(RACED_LATER))
	$(GO_TEST) -run Allocate ./internal/sys/ioloop

run-long-tests:
	$(GO_TEST) $(RACE) $(RACED_LATER:%=./%)
	$(GO_TEST) ./internal/log/sim -run Seeds -seeds 2000
	$(call test-packages,$(LONG_PACKAGES),-run '^TestLong',-tags long)
	TESTBED_DRIVER=portable $(GO_TEST) -tags long -run 'Replaced|DamagedDisk|FullNodes|TCP|Workers|KillingEverything' ./integration

.PHONY: test-stalls
test-stalls: tools ## As root: run the tests on a disk that keeps freezing
	@scripts/tools.sh fake-gcs-server azurite postgresql-18
	scripts/stalling.sh env $(GO_TEST) -timeout 0 -tags long $$(go list -tags long ./... | grep -v '/internal/log/sim$$')

test-versions: tools ## Run the drills, recover, a failover, a replica and btrlog run on each of PG_VERSIONS (default 14 to 18)
	@scripts/tools.sh $(PG_VERSIONS:%=postgresql-%)
	@for version in $(PG_VERSIONS); do \
		echo "PostgreSQL $$version"; \
		TESTBED_PG=$$version $(GO_TEST) -tags long -run 'Drill|Versions' ./integration ./internal/pg/conninfo || exit; \
	done

.PHONY: model
model: ## Check the protocol's model with Spin, in about two minutes
	@scripts/tools.sh cc apt spin spin
	model/check

.PHONY: mutants
mutants: ## Break the protocol's rules one at a time, and check that the tests notice; MUTANTFLAGS=-h lists options
	go run ./internal/lab/mutants $(MUTANTFLAGS)

.PHONY: fuzz soak-net soak-run
fuzz: ## Run each fuzz target for FUZZTIME (default 10s); FUZZ=wire picks some
	@scripts/fuzz.sh '$(or $(FUZZTIME),10s)' '$(FUZZ)'

soak-net: build ## Run real processes through network faults and kill -9, as root; SOAKFLAGS=-h lists options
	@scripts/tools.sh apt ip iproute2 apt nft nftables
	TESTBED_BINARY='$(CURDIR)/bin/btrlog' go run ./internal/lab/soak -roll-back
	TESTBED_BINARY='$(CURDIR)/bin/btrlog' go run ./internal/lab/soak $(SOAKFLAGS)

soak-run: tools ## As root: strike btrlog run with ROUNDS (default 200) kills and power cuts, picked by SEED
	$(GO_TEST) -timeout 0 -v -tags long ./integration -run TestLongRunSoak -run-soak-rounds $(or $(ROUNDS),200) -run-soak-seed $(or $(SEED),1)

.PHONY: soak-failover
soak-failover: build tools ## As root: put three database hosts through FAILOVERS (default 100) failovers amid faults
	TESTBED_BINARY='$(CURDIR)/bin/btrlog' go run ./internal/lab/soak -failover -roll-back
	TESTBED_BINARY='$(CURDIR)/bin/btrlog' go run ./internal/lab/soak -failover -duration 2m -rounds 1 -at-least $(or $(FAILOVERS),100) $(SOAKFLAGS)

lint: ## Run go vet and golangci-lint
	@scripts/tools.sh golangci-lint
	go vet -tags long ./...
	'$(TOOLS)/golangci-lint' run

.PHONY: compat compat-record
compat: ## Fail if the Go API or a flag of the last release is gone or has changed
	go run ./internal/lab/compat

compat-record: compat ## At a release: record its Go API and flags for "make compat"
	go run ./internal/lab/compat -record '$(VERSION)'

clean: ## Remove what was built
	rm -rf bin dist

.PHONY: reference
reference: ## Rewrite docs/reference/commands.md from the commands' help
	go test ./cmd/btrlog -run TestCommandReferenceIsCurrent -update-reference

.PHONY: dist test-install test-docker
ARCHES ?= amd64 arm64
dist: ## Build an archive and a .deb for each of ARCHES (default amd64 and arm64) into dist/
	@scripts/tools.sh apt dpkg-deb dpkg
	packaging/dist.sh dist '$(VERSION)' $(ARCHES)

test-install: tools ## As root: run the drill with the .deb and with an install from git, and test the alert rules
	@scripts/tools.sh apt ip iproute2 apt systemd-analyze systemd apt git git
	packaging/test.sh

test-docker: tools ## As root: build the images, and run the drill in the Compose file with podman
	@scripts/tools.sh apt ip iproute2 apt iptables iptables apt runc runc apt podman podman apt podman-compose podman-compose \
		apt /usr/lib/podman/netavark netavark apt /usr/lib/podman/aardvark-dns aardvark-dns
	@scripts/bench-peer.sh haproxy haproxy
	docker/test.sh

.PHONY: soak
soak: soak-net soak-run soak-failover ## Run SEEDS (default 100,000) simulations, after the other soaks
	go test -count=1 -timeout 0 ./internal/log/sim -run Seeds -seeds $(or $(SEEDS),100000)
	go test -count=1 -timeout 0 ./internal/pg/failover -run Seeds -seeds 10000
