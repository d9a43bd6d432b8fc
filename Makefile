PYTHON ?= python3
HOURS ?= 10

export PATH := $(CURDIR)/.venv/bin:$(PATH)
export MLFLOW_DISABLE_TELEMETRY := true
export DVC_NO_ANALYTICS := 1
# Python compiles only the modules that are used, and keeps them. That saves minutes.
unexport PYTHONDONTWRITEBYTECODE

# Named after this folder's path, because an environment stops working when it is moved.
READY := .venv/ready-$(firstword $(shell pwd | cksum))

# --strict fails on a broken link.
MANUAL := .venv/bin/python scripts/manual.py gather && .venv/bin/zensical build --strict --clean
# uv installs in a fraction of pip's time. It does not read pip's settings, so they are handed on.
pip_setting = $(or $(1),$(shell $(PYTHON) -m pip config get global.$(2) 2>/dev/null))
PIP_SOURCES = $(addprefix --find-links=,$(call pip_setting,$(PIP_FIND_LINKS),find-links)) \
	$(addprefix --default-index=,$(call pip_setting,$(PIP_INDEX_URL),index-url))
PINNED := --quiet --constraint constraints.txt --editable '.[dev]'
TESTS := pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: repro test lint check test-all test-lowest install docs paper ui

repro: $(READY)
	@scripts/repro.sh

# mypy uses one core, so the accuracy check runs beside it.
test: $(READY)
	@$(MAKE) --no-print-directory --jobs 2 lint check
	.venv/bin/$(TESTS) -m "not slow"

lint: $(READY)
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports
	$(MANUAL)

check: $(READY)
	.venv/bin/lrbench check

test-all: test
	.venv/bin/$(TESTS) -m slow

# The tests, on the oldest version of each dependency that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv --clear build/lowest
	build/lowest/bin/python -m pip install --quiet uv
	$(PYTHON) scripts/lowest.py > build/lowest/constraints.txt
	build/lowest/bin/uv pip install --python build/lowest $(PIP_SOURCES) --resolution lowest-direct \
		--constraint build/lowest/constraints.txt --editable '.[dev]'
	PATH="$(CURDIR)/build/lowest/bin:$$PATH" $(TESTS)

install: $(READY)

docs: $(READY)
	.venv/bin/python scripts/manual.py reference
	.venv/bin/python scripts/findings.py
	$(MANUAL)
	@echo "The manual is in site/index.html."

paper: $(READY)
	.venv/bin/lrbench study --profile paper --hours $(HOURS)
	.venv/bin/lrbench report results/paper
	.venv/bin/python scripts/findings.py

ui: $(READY)
	MLFLOW_SERVER_ENABLE_JOB_EXECUTION=false .venv/bin/mlflow ui --host 127.0.0.1 --workers 1 \
		--backend-store-uri sqlite:///mlruns/mlflow.db

$(READY): pyproject.toml constraints.txt
	@echo "Installing into .venv, which takes a minute or more."
	@test -f $@ || $(PYTHON) -m venv --clear .venv
	.venv/bin/python -m pip install --quiet --constraint constraints.txt uv
	@.venv/bin/uv pip install --python .venv $(PIP_SOURCES) $(PINNED) || \
		.venv/bin/python -m pip install --no-compile $(PINNED)
	@touch $@
