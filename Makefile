PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

# The packages are installed uncompiled. Without a cache, every process would compile them anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all oldest lint format docs study benchmark accuracy clean

demo: $(VENV)/.base
	$(BIN)/python examples/six_node.py

test: $(VENV)/.test
	OPENBLAS_NUM_THREADS=1 MPLBACKEND=Agg $(BIN)/python -m pytest -n auto --dist worksteal -m "not slow"

test-all: $(VENV)/.test
	OPENBLAS_NUM_THREADS=1 MPLBACKEND=Agg $(BIN)/python -m pytest -n auto --dist worksteal

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict dynnet
	$(BIN)/lint-imports

format: $(VENV)/.lint
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

oldest: $(VENV)/.base
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(PYTHON) .oldest
	$(BIN)/uv pip install --quiet --python .oldest --resolution lowest-direct --editable ".[test]"
	OPENBLAS_NUM_THREADS=1 MPLBACKEND=Agg .oldest/bin/python -m pytest -n auto --dist worksteal

docs: $(VENV)/.docs
	$(BIN)/mkdocs build

study: $(VENV)/.base
	$(BIN)/python -m examples.paper_study docs/pictures

benchmark: export OPENBLAS_NUM_THREADS = 1
benchmark: $(VENV)/.base
	$(BIN)/python -m examples.benchmark_scale docs/pictures/scaling.png
	$(BIN)/python -m examples.benchmark_sensors
	$(BIN)/python -m examples.benchmark_multistep
	$(BIN)/python -m examples.benchmark_peers
	$(BIN)/python -m examples.benchmark_identify
	$(BIN)/python -m examples.benchmark_graph $(RECORDS)
	$(BIN)/python -m examples.benchmark_physical $(RECORDS)
	$(BIN)/python -m examples.benchmark_reading
	$(BIN)/python -m examples.benchmark_planning
	$(if $(RECORDS),$(BIN)/python -m examples.benchmark_measured $(RECORDS))

accuracy: $(VENV)/.base
	$(BIN)/python -m examples.accuracy_identify
	$(BIN)/python -m examples.accuracy_sensors
	$(BIN)/python -m examples.accuracy_focus
	$(BIN)/python -m examples.accuracy_forecast
	$(BIN)/python -m examples.accuracy

clean:
	rm -rf $(VENV) .oldest .peers build dist site .*_cache .hypothesis

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs: $(VENV)/.%: $(VENV)/.base
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
