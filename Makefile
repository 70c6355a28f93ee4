PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint wheel benchmark

demo: $(VENV)/.installed
	$(BIN)/hapjax demo

test: $(VENV)/.developing
	$(BIN)/pytest -q -n auto --dist worksteal

# mypy's type for a mixed tuple can depend on the hash seed.
lint: $(VENV)/.developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PYTHONHASHSEED=0 $(BIN)/mypy hapjax
	$(BIN)/lint-imports

# The wheel's own files, run away from the checkout.
wheel: $(VENV)/.developing
	rm -rf dist
	$(BIN)/python -m build --wheel
	$(BIN)/pip install -q --no-deps --target dist/site dist/*.whl
	test -f dist/site/hapjax/py.typed
	cd dist/site && $(abspath $(BIN))/python -m hapjax demo

benchmark: $(VENV)/.developing
	$(BIN)/python -m benchmarks $(OPTIONS)

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.developing: $(VENV)/.installed
	$(BIN)/pip install -q -e '.[dev]'
	touch $@
