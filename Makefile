PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo digits test lint docs

demo: .venv/demo.stamp
	$(BIN)/python examples/kinetic.py

digits: .venv/demo.stamp
	$(BIN)/python examples/digits.py

test: .venv/dev.stamp
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/dev.stamp
	$(BIN)/mkdocs build --strict

# PyTorch comes first and alone, so that no other package pulls in a newer release.
.venv/torch.stamp:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0
	touch $@

.venv/demo.stamp: .venv/torch.stamp pyproject.toml
	$(BIN)/pip install --quiet --editable ".[examples]"
	touch $@

.venv/dev.stamp: .venv/torch.stamp pyproject.toml
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
