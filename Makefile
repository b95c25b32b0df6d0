# `make demo` and `make test` install what a fresh Debian machine lacks.
# With DPDK=no, nothing needs DPDK: the file commands and the kernel back end remain.

DPDK ?= yes
export PATH := $(PATH):$(HOME)/.cargo/bin

ifeq ($(DPDK),no)
NEEDS := build
SCOPE := --workspace --exclude gsehub-dpdk --exclude gsehub-dpdk-sys --no-default-features
FEATURES := --no-default-features
else
NEEDS := build dpdk
SCOPE := --workspace
endif

.PHONY: build demo test lint bench fuzz

build:
	scripts/setup $(NEEDS)
	cargo build --locked --release $(FEATURES)

demo: build
	cargo run --locked --release --quiet $(FEATURES) -- demo

test:
	scripts/setup $(NEEDS) test
	cargo test --locked $(SCOPE)

lint:
	scripts/setup build dpdk lint
	cargo fmt --all --check
	cargo fmt --manifest-path fuzz/Cargo.toml --check
	cargo clippy --locked --workspace --all-targets -- -D warnings
	cargo clippy --locked --package gsehub --package gsehub-benches --package gsehub-runtime --all-targets --no-default-features -- -D warnings
	cargo clippy --locked --manifest-path fuzz/Cargo.toml --target-dir target -- -D warnings
	shellcheck .ci/run scripts/*
	cd control/dashboard && ../../target/tools/bin/biome ci --error-on-warnings
	target/tools/bin/tsc --project control/dashboard

bench:
	scripts/setup build
	cargo bench --locked --package gsehub-benches --package gsehub

fuzz:
	scripts/setup build
	scripts/fuzz
