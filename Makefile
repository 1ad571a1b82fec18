PYTHON ?= python3
VENV ?= .venv
BIN = $(abspath $(VENV))/bin

.PHONY: example test lint docs benchmark study

example: $(VENV)/.example
	$(BIN)/python examples/nhefs.py

test: $(VENV)/.test
	$(BIN)/fastmatch compile
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

# kernels/ installs under another name, which mypy and import-linter see through these links.
lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	mkdir -p build/packages
	ln -sfn ../../fastmatch build/packages/fastmatch
	ln -sfn ../../kernels build/packages/fastmatch_kernels
	ln -sfn ../../pyproject.toml build/packages/pyproject.toml
	cd build/packages && $(BIN)/mypy -p fastmatch -p fastmatch_kernels
	cd build/packages && $(BIN)/mypy ../../tests/embedding/returned_types.py
	cd build/packages && $(BIN)/lint-imports --no-logo

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

benchmark: $(VENV)/.benchmark
	$(BIN)/python benchmarks/speed/run.py

study: $(VENV)/.test
	$(BIN)/python benchmarks/validity/study.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

.PRECIOUS: $(VENV)/.%
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
