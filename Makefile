PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lowest-tests cvxpy-tests random-tests network-tests lint docs bench clean

demo: $(VENV)/installed-
	$(BIN)/python -m fpkit.isac

test: $(VENV)/installed-test
	$(BIN)/pytest -q -n auto

lowest-tests: $(VENV)/installed-test
	$(BIN)/pip install -q uv
	$(BIN)/uv venv -q --clear --python $(BIN)/python $(VENV)/lowest
	$(BIN)/uv pip install -q --python $(VENV)/lowest --resolution lowest-direct -e ".[test]"
	$(VENV)/lowest/bin/pytest -q -n auto

cvxpy-tests: $(VENV)/installed-test
	$(BIN)/python -m tests.cvxpy_suite

random-tests: $(VENV)/installed-test
	$(BIN)/python -m tests.generator 0 1500

network-tests: $(VENV)/installed-test
	$(BIN)/python -m tests.networks 0 2000

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed-docs
	$(BIN)/sphinx-build -W --keep-going -q docs docs/_build/html

bench: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks

clean:
	rm -rf $(VENV) docs/_build docs/gallery

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
