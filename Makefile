.DEFAULT_GOAL := help
.PHONY: help demo test test-deploy test-faults test-upgrade test-simulation bench crds build lint release-protos dist stack-up stack-down
SHELL := bash
.SHELLFLAGS := -eu -o pipefail -c

TOOLS := source tests/stack/tools.sh
PYTHON := tests/deploy tests/bench tests/pjsip examples
TARGET := $(or $(CARGO_TARGET_DIR),target)
VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
ARCHIVE := mcdata-$(VERSION)-$(shell uname -s | tr A-Z a-z)-$(shell uname -m)

# Compiling OpenSSL takes minutes, so the system's is used when it is there. OPENSSL_NO_VENDOR=0 builds it in anyway.
OPENSSL_NO_VENDOR ?= $(shell pkg-config --atleast-version=3 openssl 2>/dev/null && echo 1 || echo 0)
export OPENSSL_NO_VENDOR := $(OPENSSL_NO_VENDOR)

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-14s %s\n", $$1, $$2 }' Makefile

demo: ## Build, and play a short railway story between real SIP clients
	cargo run --locked -- demo

test: ## Fetch what is needed and run every test, those on real Kafka and Redis included
	cargo test --locked --workspace --no-run
	$(TOOLS) && need_test_tools && tests/stack/stack run cargo test --locked --workspace --no-fail-fast -- --include-ignored --skip under_faults:: --skip upgrade:: --skip record_fixtures

test-deploy: ## Check the chart, the compose file, the dashboards and the alerts, with real servers but no container
	cargo test --locked --workspace --no-run
	tests/deploy/run

test-faults: ## Kill, pause and cut things under traffic, and check that nothing accepted is lost
	tests/faults/run

test-upgrade: ## Upgrade from the last release under traffic, and check that nothing accepted is lost
	tests/upgrade/run

test-simulation: ## Run the delivery engine through 10 million letters and their faults, in virtual time
	SIMULATION_SEEDS=10000 SIMULATION_LETTERS=1000 cargo test --locked --workspace --test simulation \
	  --config profile.dev.package.mcdata-fanout.opt-level=3 --config profile.dev.package.mcdata-fanout.debug-assertions=false \
	  -- --nocapture every_seed

bench: build ## Measure cost, latency and memory beside Kamailio and socat
	tests/bench/run --binary $(TARGET)/release/mcdata --output $(TARGET)/bench

crds: ## Write the chart's CRDs again, after a change to the resource kinds
	cargo build --locked --workspace
	$(TARGET)/debug/mcdata crds >helm/mcdata/crds/mcdata.yaml

build: ## Build target/release/mcdata
	cargo build --locked --release

lint: ## Run rustfmt, clippy, buf, shellcheck, ruff and mypy
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- --deny warnings
	$(TOOLS) && need_python buf buf-bin==1.75.0 && buf lint proto && buf format --diff --exit-code proto
	$(TOOLS) && buf breaking proto --against proto/released.binpb
	$(TOOLS) && need_debian shellcheck shellcheck && git grep -lE '^(#!/usr/bin/env bash|# shellcheck shell)' | xargs shellcheck -x
	$(TOOLS) && need_python ruff ruff==0.17.5 && ruff check --no-cache $(PYTHON) && ruff format --no-cache --check $(PYTHON)
	$(TOOLS) && need_grpc_python && stubs=$$CACHE/stubs && mkdir -p "$$stubs" && \
	  grpc-python -m grpc_tools.protoc -Iproto --{python,pyi,grpc_python}_out="$$stubs" proto/mcdata/v1/*.proto && \
	  MYPYPATH=$$stubs grpc-python -m mypy --strict --allow-untyped-calls --allow-any-generics --follow-imports=silent --cache-dir=/dev/null examples/python/send.py
	$(TOOLS) && grpc-python -m mypy --strict --cache-dir=/dev/null tests/bench
	$(TOOLS) && grpc-python -m mypy --strict --ignore-missing-imports --allow-subclassing-any --cache-dir=/dev/null tests/pjsip

release-protos: ## Record the protos as released, for buf breaking to hold later ones to
	$(TOOLS) && need_python buf buf-bin==1.75.0 && buf build proto --exclude-source-info -o proto/released.binpb

dist: build ## Pack the binary, the docs, the chart and the example resources into dist/
	rm -rf dist && mkdir -p dist/$(ARCHIVE)
	cp -r $(TARGET)/release/mcdata README.md LICENSE docs deploy examples helm proto dist/$(ARCHIVE)
	tar -C dist -czf dist/$(ARCHIVE).tar.gz $(ARCHIVE) && rm -r dist/$(ARCHIVE)
	@echo dist/$(ARCHIVE).tar.gz

stack-up: ## Start Kafka on 127.0.0.1:19092 and Redis on 127.0.0.1:16379, with fresh data
	tests/stack/stack up

stack-down: ## Stop them
	tests/stack/stack down
