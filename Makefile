PYTHON ?= python3
BIN := .venv/bin
# With no Java on the machine, the `java` extra brings one.
JAVA := $(shell "$${JAVA_HOME:+$$JAVA_HOME/bin/}java" -version >/dev/null 2>&1 || echo ,java)

.PHONY: demo test test-all lint

demo: .venv/ready
	$(BIN)/python conf/demo.py links out/demo-links.csv
	$(BIN)/prefdiff recommend --config conf/demo.toml
	@$(BIN)/python conf/demo.py show out/demo-links.csv out/demo

test: .venv/ready
	$(BIN)/pytest -q -m "not long and not slow"

test-all: .venv/ready
	$(BIN)/pytest -q -m ""

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/ready: setup.py
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev$(JAVA)]"
	touch $@
