PYTHON ?= python3
HOURS ?= 10

export PATH := $(CURDIR)/.venv/bin:$(PATH)
export MLFLOW_DISABLE_TELEMETRY := true
export NO_MKDOCS_2_WARNING := true
export DVC_NO_ANALYTICS := 1

# Named after this folder's path, because an environment stops working when it is moved.
READY := .venv/ready-$(firstword $(shell pwd | cksum))

.PHONY: repro test install docs paper ui

repro: $(READY)
	@scripts/repro.sh

test: $(READY)
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports
	.venv/bin/mkdocs build --strict --quiet
	.venv/bin/pytest -n auto --maxprocesses 4 --dist worksteal
	.venv/bin/lrbench check

install: $(READY)

docs: $(READY)
	.venv/bin/python scripts/manual.py
	.venv/bin/python scripts/findings.py
	.venv/bin/mkdocs build --strict --quiet
	@echo "The manual is in site/index.html."

paper: $(READY)
	.venv/bin/lrbench study --profile paper --hours $(HOURS)
	.venv/bin/lrbench report results/paper
	.venv/bin/python scripts/findings.py

ui: $(READY)
	MLFLOW_SERVER_ENABLE_JOB_EXECUTION=false .venv/bin/mlflow ui --host 127.0.0.1 --workers 1 \
		--backend-store-uri sqlite:///mlruns/mlflow.db

$(READY): pyproject.toml setup.py constraints.txt $(wildcard lrbench/methods/*/c/*)
	@echo "Installing into .venv, which takes a few minutes."
	@test -f $@ || $(PYTHON) -m venv --clear .venv
	.venv/bin/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	@touch $@
