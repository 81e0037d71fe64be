PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
INTEGRATIONS := .venv-integrations
# The tests already run side by side, so BLAS gets no threads of its own.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal
DATA ?= $(or $(CMPMU_DATA_DIR),$(wildcard ../shared/data))

.PHONY: demo test test-slow sweep test-integrations test-without-torch docs lint wheel-check floors bench paper

demo: $(READY)
	$(BIN)/python examples/quickstart.py

test: $(READY)
	$(PYTEST) -m "not slow"

test-slow: $(READY)
	$(PYTEST) -m slow

sweep: $(READY)
	CMPMU_SWEEP=large $(PYTEST) tests/sweeps

test-integrations: $(INTEGRATIONS)/.installed
	CMPMU_INTEGRATIONS=1 $(INTEGRATIONS)/bin/python -m pytest -q -n 2 --dist worksteal \
		tests/integrations/pinned cmpmu/integrations/gluonts.py cmpmu/integrations/pymc

test-without-torch:
	bash .ci/check-without-torch

docs: $(READY)
	$(BIN)/python -m docs.site.assemble build/site-source
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs/site \
		--doctree-dir build/site-source/.doctrees build/site-source build/site
	@echo "Open build/site/index.html"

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

bench: $(READY) $(INTEGRATIONS)/.installed
	$(BIN)/python -m benchmarks.scipy_speed
	$(BIN)/python -m benchmarks.torch_speed
	$(BIN)/python -m benchmarks.head_speed
	$(BIN)/python -m benchmarks.score_speed
	$(BIN)/python -m benchmarks.tensor_path
	CMPMU_DATA_DIR="$(DATA)" $(BIN)/python -m benchmarks.glm_speed
	CMPMU_DATA_DIR="$(DATA)" $(BIN)/python -m benchmarks.mixed_speed
	$(BIN)/python -m benchmarks.fastest_peers
	$(BIN)/python -m benchmarks.sparse_speed
	$(BIN)/python -m benchmarks.dask_speed
	$(BIN)/python -m benchmarks.mixed_coverage
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.small_samples
	$(BIN)/python -m benchmarks.censored_coverage
	$(BIN)/python -m benchmarks.smooth_coverage
	$(BIN)/python -m benchmarks.view_coverage
	$(BIN)/python -m benchmarks.smooth_few_groups
	$(BIN)/python -m benchmarks.smooth_speed
	$(BIN)/python -m benchmarks.networks
	$(BIN)/python -m benchmarks.networks.plain_loops
	$(BIN)/python -m benchmarks.networks.low_noise
	$(BIN)/python -m benchmarks.boosting
	$(INTEGRATIONS)/bin/python -m benchmarks.kernel
	$(INTEGRATIONS)/bin/python -m benchmarks.pymc_speed
	$(INTEGRATIONS)/bin/python -m benchmarks.forecasting

paper: $(READY)
	$(BIN)/python -m examples.paper $(if $(DATA),--data "$(DATA)")

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

$(INTEGRATIONS)/.installed: pyproject.toml constraints-integrations.txt
	$(PYTHON) -m venv $(INTEGRATIONS)
	$(INTEGRATIONS)/bin/python -m pip install --quiet --constraint constraints-integrations.txt \
		--editable ".[dev-integrations]"
	touch $@
