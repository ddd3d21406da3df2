PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n 2 --dist worksteal

.PHONY: demo test test-slow test-optimised test-contracts lint docs bench

demo: $(VENV)/.examples
	$(BIN)/python examples/demo.py

# What `make test` leaves to the next three targets: whole scripts, further processes, and the tests
# that compile a program for each of a long list of cases. JAX 0.12 takes twice as long over those.
ROUNDING := tests/test_examples.py tests/stopping
SLOW := tests/test_manual.py tests/scaling/test_devices.py tests/models \
	tests/jax_internals/test_program_cache.py tests/driver/test_first_call.py \
	tests/driver/test_derivatives.py \
	$(patsubst %,tests/solvers/test_%.py,second_order working_set augmented_lagrangian own_loop large \
		sparse_interior_point constrained_cases)
CONTRACTS := tests/prox/test_catalogue.py tests/solvers/test_family.py tests/test_modes.py \
	tests/scaling/test_cuda.py
TESTS ?= $(addprefix --ignore=,$(ROUNDING) $(SLOW) $(CONTRACTS))

test: $(VENV)/.test
	$(PYTEST) $(TESTS)

test-slow: $(VENV)/.test
	$(PYTEST) $(SLOW)

test-contracts: $(VENV)/.test
	$(PYTEST) $(CONTRACTS)

# The others turn most of XLA's optimisations off. The verdict depends on rounding, so it needs them.
test-optimised: $(VENV)/.test
	JAX_DISABLE_MOST_OPTIMIZATIONS=0 $(PYTEST) $(ROUNDING)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

# DATA names a folder with the optional data sets (see docs/performance.md), nist/, maros/ and cutest.txt.
bench: $(VENV)/.bench
	for name in first_order lasso derivatives regressions; do \
		$(BIN)/python benchmarks/$$name.py $(if $(DATA),--data $(DATA)) || exit 1; done
	for name in hand_loops operators training first_call qp_batch; do \
		$(BIN)/python benchmarks/$$name.py || exit 1; done
ifdef DATA
	for flags in "--peers" "--residuals" "--float32 --peers" "--float32 --residuals"; do \
		$(BIN)/python benchmarks/nist.py --data $(DATA) $$flags || exit 1; done
	$(BIN)/python benchmarks/cutest.py --data $(DATA)
	for stop in distance residual; do \
		$(BIN)/python benchmarks/cutest.py --data $(DATA) --speed --stop $$stop || exit 1; done
	$(BIN)/python benchmarks/maros.py --data $(DATA)
endif

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra in pyproject.toml.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
