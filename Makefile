PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n auto --dist worksteal
# The CUDA compiler slows JAX's start, and prints errors where there is no GPU, so it is kept apart.
PLAN_VENV ?= $(VENV)/gpu-plan

.PHONY: demo test test-all lint docs wheel benchmark gpu-plan

demo: $(VENV)/.installed
	$(BIN)/hapjax demo

# Most tests compile with little optimising, to save time. The oracles run as users' programs do.
test: $(VENV)/.developing
	$(PYTEST) -m 'not thorough and (gpu or not oracle)'
	XLA_FLAGS= $(PYTEST) -m 'not thorough and oracle and not gpu'

test-all: test
	$(PYTEST) -m thorough

docs: $(VENV)/.developing
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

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
	cd dist/site && $(abspath $(BIN))/python -c "from hapjax import *"
	cd dist/site && $(abspath $(BIN))/python -m hapjax --version

benchmark: $(VENV)/.developing
	$(BIN)/python -m benchmarks $(OPTIONS)

gpu-plan: $(PLAN_VENV)/.planning
	JAX_PLATFORMS=cpu TF_CPP_MIN_LOG_LEVEL=3 $(PLAN_VENV)/bin/python -m benchmarks.gpu.plan $(OPTIONS)

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.developing: $(VENV)/.installed
	$(BIN)/pip install -q -e '.[dev]'
	touch $@

$(PLAN_VENV)/.planning: pyproject.toml
	$(PYTHON) -m venv $(PLAN_VENV)
	$(PLAN_VENV)/bin/pip install -q -e '.[gpu-plan]'
	touch $@
