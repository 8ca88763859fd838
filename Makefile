WASM := wasm32-wasip2
# Everything that is compiled into a guest. The other guests come in through their manifests.
GUEST_CRATES := --workspace $(addprefix --exclude ,\
	isolatch isolatch-bench isolatch-brokers isolatch-cli isolatch-cluster isolatch-examples isolatch-fuzz \
	isolatch-guests isolatch-macros isolatch-soak isolatch-tests)

PEERS := --locked --manifest-path benches/peers/Cargo.toml --target-dir target/peers

.PHONY: demo test bench soak fuzz dist-check lint setup

demo: setup
	ISOLATCH_GUESTS=thumbnailer cargo run --release --package isolatch-examples --example thumbnails

test:
	@scripts/setup --tests
	cargo test --locked

bench:
	@scripts/setup --bench
	cargo build $(PEERS) --release --package peers
	RUSTFLAGS=-Ctarget-feature=+simd128 \
		cargo build $(PEERS) --profile guest --package plugin --target wasm32-wasip1
	cargo run --release --bin bench
	cargo build --release --bin isolatch
	cargo run --release --bin growth

SEED := 1

soak:
	@scripts/setup --tests
	cargo build --release --bin isolatch --bin soak --bin cluster-soak
	cargo run --release --bin soak
	cargo run --release --bin cluster-soak -- $(SEED)

fuzz: setup
	scripts/fuzz

dist-check: setup
	scripts/dist-check

lint: setup
	scripts/lint-runtimes
	cargo fmt --all --check
	cargo clippy --locked --all-targets -- -D warnings
	cargo clippy --locked --package isolatch -- -D warnings
	cargo clippy --locked --target $(WASM) $(GUEST_CRATES) -- -D warnings
	RUSTDOCFLAGS='-D warnings' cargo doc --locked --no-deps

setup:
	@scripts/setup
