PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: demo test lint format benchmark accuracy clean

demo: $(VENV)/.base
	$(BIN)/python examples/six_node.py

test: $(VENV)/.test
	OPENBLAS_NUM_THREADS=1 MPLBACKEND=Agg $(BIN)/python -m pytest -n auto

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict dynnet
	$(BIN)/lint-imports

format: $(VENV)/.lint
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

benchmark: $(VENV)/.base
	$(BIN)/python -m examples.benchmark_scale docs/pictures/scaling.png
	$(BIN)/python -m examples.benchmark_multistep
	$(BIN)/python -m examples.benchmark_peers
	$(BIN)/python -m examples.benchmark_identify
	$(BIN)/python -m examples.benchmark_reading
	$(BIN)/python -m examples.benchmark_planning

accuracy: $(VENV)/.base
	$(BIN)/python -m examples.accuracy_identify
	$(BIN)/python -m examples.accuracy

clean:
	rm -rf $(VENV) build dist .*_cache .hypothesis

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint: $(VENV)/.%: $(VENV)/.base
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
