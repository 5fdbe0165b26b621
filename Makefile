PYTHON ?= python3
BIN := .venv/bin
KERNEL := $(wildcard codec/rackmsr_codec/*.[ch] codec/rackmsr_codec/*/*.[ch] setup.py)
PROTOS := $(wildcard proto/rackmsr_proto/v1/*.proto)
STUBS ?= proto
# Tests of live clusters wait a lot, so more run at once than a small machine has cores.
JOBS ?= 3
# As pip does for a wheel: under PYTHONDONTWRITEBYTECODE every process would compile the source again.
COMPILE := $(BIN)/python -m compileall -q */rackmsr*/

.PHONY: base-image bench chaos demo test lint old-sqlite simulate snapshot stubs stubs-current clean

demo: .venv/installed
	$(BIN)/rackmsr demo

test: .venv/installed-dev
ifdef ARGS
	$(BIN)/pytest $(ARGS)
else
	$(BIN)/pytest --numprocesses $(JOBS) --dist loadfile
endif

chaos: .venv/installed-dev
	$(BIN)/python -m tests.chaos $(ARGS)

simulate: .venv/installed-dev
	$(BIN)/python -m tests.simulator $(ARGS)

BENCHMARKS ?= codec plans traffic store relayers scaling operations catalog relayers links
bench: .venv/installed-dev
	$(BIN)/pip install --quiet --editable '.[bench]'
	set -e; for name in $(BENCHMARKS); do printf '\n## %s\n\n' $$name; $(BIN)/python -m benchmarks.$$name; done

lint: .venv/installed-dev stubs-current
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Records what a release offers, for tests/compatibility. RELEASE is its checkout, with its own .venv.
RELEASE ?= .
snapshot: .venv/installed-dev
	$(BIN)/python -m tests.compatibility $(RELEASE)

stubs: .venv/installed-dev
	$(BIN)/python -m grpc_tools.protoc -Iproto --python_out=$(STUBS) --pyi_out=$(STUBS) $(PROTOS)

stubs-current: .venv/installed-dev
	rm -rf build/stubs && mkdir -p build/stubs
	$(MAKE) --no-print-directory stubs STUBS=build/stubs
	diff -r -x '*.proto' -x '__*' build/stubs/rackmsr_proto/v1 proto/rackmsr_proto/v1

# SQLite 3.34, as on RHEL 9, for the catalog's tests.
old-sqlite: .venv/installed
	$(BIN)/pip download --quiet --no-deps --only-binary :all: --python-version 3.8 --platform manylinux1_x86_64 \
		--dest build/old-sqlite pysqlite3-binary==0.4.5

# For a machine that can pull no image: a base from Debian's packages, and wheels to build on it.
base-image: .venv/installed
	deploy/base-image.sh
	$(BIN)/python -m rackmsr_deploy.containers.image deploy/wheels
	grep -qs '^BASE_IMAGE=' deploy/.env || echo BASE_IMAGE=rackmsr-base >> deploy/.env

clean:
	rm -rf .venv build

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml $(KERNEL) | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	$(COMPILE)
	touch $@

.venv/installed-dev: pyproject.toml $(KERNEL) | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[dev]'
	$(COMPILE)
	touch $@ .venv/installed
