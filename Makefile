PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
DATA ?= $(or $(CMPMU_DATA_DIR),$(wildcard ../shared/data))

.PHONY: demo test lint wheel-check floors bench paper

demo: $(READY)
	$(BIN)/python examples/quickstart.py

test: $(READY)
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel-check: $(READY)
	bash .ci/check-wheel

floors:
	$(PYTHON) -m venv .venv-floors
	.venv-floors/bin/python -m pip install --quiet --constraint floors.txt --editable ".[dev]"
	.venv-floors/bin/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

bench: $(READY)
	$(BIN)/python -m benchmarks.scipy_speed
	$(BIN)/python -m benchmarks.torch_speed
	$(BIN)/python -m benchmarks.head_speed
	$(BIN)/python -m benchmarks.tensor_path
	CMPMU_DATA_DIR="$(DATA)" $(BIN)/python -m benchmarks.glm_speed
	CMPMU_DATA_DIR="$(DATA)" $(BIN)/python -m benchmarks.mixed_speed
	$(BIN)/python -m benchmarks.mixed_coverage
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.small_samples
	$(BIN)/python -m benchmarks.networks

paper: $(READY)
	$(BIN)/python -m examples.paper $(if $(DATA),--data "$(DATA)")

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
