PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n 2 --dist worksteal

.PHONY: demo test test-slow test-contracts lint docs bench

demo: $(VENV)/.examples
	$(BIN)/python examples/demo.py

# Tests run with most of XLA's optimisations off, which compiles sooner. A verdict depends on
# rounding, so those marked `optimised` get them. Exit code 5 says that TESTS has none of one kind.
define run_marked
	$(PYTEST) -m "not optimised and ($(1))" $(TESTS) || test $$? = 5
	JAX_DISABLE_MOST_OPTIMIZATIONS=0 $(PYTEST) -m "optimised and ($(1))" $(TESTS) || test $$? = 5
endef

test: $(VENV)/.test
	$(call run_marked,not slow and not contracts)

test-slow: $(VENV)/.test
	$(call run_marked,slow)

test-contracts: $(VENV)/.test
	$(PYTEST) -m contracts $(TESTS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

# DATA names a folder with the optional data sets, and ADELIE an interpreter that has adelie.
# docs/performance.md describes both.
bench: $(VENV)/.bench
	for name in first_order lasso derivatives regressions; do $(BIN)/python benchmarks/$$name.py \
		$(if $(DATA),--data $(DATA)) $(if $(ADELIE),--adelie $(ADELIE)) || exit 1; done
	for name in hand_loops operators training first_call qp_batch equilibrium; do \
		$(BIN)/python benchmarks/$$name.py || exit 1; done
ifdef DATA
	for flags in "--peers" "--residuals" "--float32 --peers" "--float32 --residuals"; do \
		$(BIN)/python benchmarks/nist.py --data $(DATA) $$flags || exit 1; done
	$(BIN)/python benchmarks/cutest.py --data $(DATA)
	$(BIN)/python benchmarks/cutest.py --data $(DATA) --speed --every 6 --seconds 0.5
	$(BIN)/python benchmarks/maros.py --data $(DATA)
endif

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra in pyproject.toml.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
