PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST ?= .venv-oldest
PORTFOLIOS ?= .venv-portfolios

# The tests start many processes, each of which would compile its imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-random test-real test-oldest test-portfolios lint

demo: $(VENV)/.runtime
	@set -e; folder=$$(mktemp -d); trap 'rm -rf "$$folder"' EXIT; \
	$(BIN)/grabp generate dense 500000 100 --seed 0 -o "$$folder/demo.zarr"; \
	$(BIN)/grabp solve "$$folder/demo.zarr" --workers 2 -o "$$folder/x.npy"; \
	$(BIN)/grabp check "$$folder/demo.zarr" --x "$$folder/x.npy"

# The cluster tests mostly wait, so a third process keeps two cores busy.
test: $(VENV)/.development
	$(BIN)/python -m pytest -q --numprocesses 3 --dist loadfile --no-loadscope-reorder

test-random: $(VENV)/.development
	RANDOM_MODELS=5000 $(BIN)/python -m pytest -q --numprocesses 2 \
		tests/methods/test_random_models.py tests/methods/test_reduce.py \
		tests/methods/test_disguised_models.py tests/plugins/test_raw_units.py \
		tests/plugins/test_sums.py tests/model/test_never_stale.py

test-real: $(VENV)/.development
	ALL_TABLES=1 $(BIN)/python -m pytest -q --numprocesses 2 \
		tests/plugins/test_real_tables.py tests/methods/test_public_quadratics.py

# The cluster tests, with each dependency at the lower bound that pyproject.toml gives it.
test-oldest: $(OLDEST)/.installed
	NUMBA_CACHE_DIR=$(abspath $(OLDEST))/numba $(OLDEST)/bin/python -m pytest -q tests/engines

test-portfolios: $(PORTFOLIOS)/.installed
	$(PORTFOLIOS)/bin/python -m pytest -q tests/plugins/test_portfolio_libraries.py

lint: $(VENV)/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# uv takes a tenth of pip's time, but does not read pip's settings, such as a mirror.
$(VENV)/.development: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable '.[test,lint]' || \
		$(BIN)/python -m pip install --quiet --no-compile --editable '.[test,lint]'
	touch $@ $(VENV)/.runtime

# skfolio brings cvxpy-base, whose files would replace CVXPY's with those of another version.
$(PORTFOLIOS)/.installed: pyproject.toml
	$(PYTHON) -m venv $(PORTFOLIOS)
	$(PORTFOLIOS)/bin/python -m pip install --quiet --no-compile --editable '.[cvxpy]' \
		skfolio PyPortfolioOpt riskfolio-lib hypothesis pytest pytest-timeout
	$(PORTFOLIOS)/bin/python -m pip install --quiet --no-compile --force-reinstall --no-deps cvxpy
	touch $@

$(OLDEST)/.installed: pyproject.toml
	$(PYTHON) -m venv $(OLDEST)
	grep -oE '"[][a-z0-9-]+>=[0-9.]+"' $< | sed -E 's/"|\[.*\]//g; s/>=/==/' > $(OLDEST)/pins.txt
	$(OLDEST)/bin/python -m pip install --quiet --no-compile --constraint $(OLDEST)/pins.txt \
		--editable '.[hdf5,parquet]' hypothesis pandas polars pytest pytest-timeout xarray
	touch $@
