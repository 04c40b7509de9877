PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
SIDE_BY_SIDE := --numprocesses 2 --dist loadfile
BENCH := @OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 NUMBA_NUM_THREADS=1 $(BIN)/python -m benchmarks

.PHONY: install run test test-slow test-cluster lint bench coverage models

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

run: $(INSTALLED)
	$(BIN)/python examples/quickstart.py

test: $(INSTALLED)
	$(BIN)/pytest $(SIDE_BY_SIDE)

test-slow: $(INSTALLED)
	$(BIN)/pytest $(SIDE_BY_SIDE) -m 'slow and not cluster'

test-cluster: $(INSTALLED)
	bash .ci/test-cluster

# GAINS and QUOTES may name real market files: see gains.py and calibration.py in benchmarks.
# RELEASE may name a checkout of an earlier release, to race its Greeks.
bench: $(INSTALLED) .venv/.public .venv-peers/.installed
	$(BENCH).training
	$(BENCH).baselines
	$(BENCH).race
	$(BENCH).gains --plot docs/gains.png $(GAINS)
	$(BENCH).replications
	$(BENCH).selection
	$(BENCH).desk
	$(BENCH).risk $(if $(RELEASE),--release $(RELEASE))
	$(BENCH).nightly
	$(if $(QUOTES),$(BENCH).calibration $(QUOTES))
	$(BENCH).calibrated $(QUOTES)
	$(BENCH).sheets $(QUOTES)
	$(BENCH).exercise
	$(BENCH).scaling
	$(BENCH).gpu

coverage: $(INSTALLED)
	$(BENCH).coverage
	$(BENCH).replication_coverage
	$(BENCH).selection --coverage

models: $(INSTALLED)
	$(BIN)/python tools/ship_models.py

.venv/.public: benchmarks/public.txt $(INSTALLED)
	$(BIN)/pip install --quiet --no-deps --requirement $<
	touch $@

.venv-peers/.installed: benchmarks/peers.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install --quiet --requirement $<
	touch $@

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
