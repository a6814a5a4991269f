# Each target sets up what it needs, in a virtual environment of its own.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo ward-demo test test-system test-arm lint bench-setup clean

demo: $(VENV)/.product
	$(BIN)/heartgate demo $(ARGS)

ward-demo: $(VENV)/.product
	$(BIN)/python -m gateway.commands.demos.ward $(ARGS)

# Five workers even on two cores, since many tests wait in real time.
test: $(VENV)/.test
	$(BIN)/pytest -n 5 --dist loadfile --no-loadscope-reorder $(ARGS)

test-system: $(VENV)/.test
	$(BIN)/pytest -m system tests/system $(ARGS)

test-arm: $(VENV)/.test
	$(BIN)/pytest -m arm tests/system $(ARGS)

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench-setup: $(VENV)/.bench

clean:
	rm -rf $(VENV) build dist

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
