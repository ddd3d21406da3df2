PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-optimised lint docs bench

demo: $(VENV)/.examples
	$(BIN)/python examples/demo.py

# TESTS names some of them; by default all run.
test: $(VENV)/.test
	$(BIN)/pytest -q -n 2 --dist worksteal $(TESTS)

# `make test` turns most of XLA's optimisations off. These depend on rounding, so they run again.
test-optimised: $(VENV)/.test
	JAX_DISABLE_MOST_OPTIMIZATIONS=0 $(BIN)/pytest -q -n 2 --dist worksteal \
		tests/test_examples.py tests/stopping

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

# DATA names a folder with the optional data sets (see docs/performance.md), nist/, maros/ and cutest.txt.
bench: $(VENV)/.bench
	for name in first_order lasso derivatives; do \
		$(BIN)/python benchmarks/$$name.py $(if $(DATA),--data $(DATA)) || exit 1; done
	for name in denoising operators training first_call qp_batch; do \
		$(BIN)/python benchmarks/$$name.py || exit 1; done
ifdef DATA
	for flags in "--peers" "--residuals" "--float32 --peers" "--float32 --residuals"; do \
		$(BIN)/python benchmarks/nist.py --data $(DATA) $$flags || exit 1; done
	$(BIN)/python benchmarks/cutest.py --data $(DATA)
	$(BIN)/python benchmarks/cutest.py --data $(DATA) --speed
	$(BIN)/python benchmarks/maros.py --data $(DATA)
endif

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra in pyproject.toml.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
