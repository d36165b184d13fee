PYTHON ?= python3
BIN := .venv/bin
OLDEST ?= .venv-oldest
WORKERS ?= auto
PYTEST = -m pytest -q -n $(WORKERS) --maxprocesses 4 --dist loadfile --no-loadscope-reorder

.PHONY: demo demo-gpu digits test test-gpu test-oldest lint docs

demo: .venv/demo.stamp
	$(BIN)/python examples/kinetic.py

demo-gpu: .venv/demo.stamp
	$(BIN)/python examples/gpu_clicks.py

digits: .venv/demo.stamp
	$(BIN)/python examples/digits.py

test: .venv/dev.stamp
	OMP_NUM_THREADS=1 $(BIN)/python $(PYTEST)

# In the environment of $(PYTHON), which must have a CUDA build of PyTorch and the extra "test".
test-gpu:
	TORCHCP_GPU=1 OMP_NUM_THREADS=1 $(PYTHON) -m pytest -q -n 8 -p no:benchmark tests/_kernels tests/devices -k "cuda"

test-oldest: $(OLDEST)/oldest.stamp
	OMP_NUM_THREADS=1 $(OLDEST)/bin/python $(PYTEST)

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

# Each "name>=version" of pyproject.toml becomes "name==version". Triton is the one that PyTorch brings.
$(OLDEST)/oldest.stamp: pyproject.toml
	$(PYTHON) -m venv $(OLDEST)
	grep -oE '"[^" ]+>=[0-9.]+' $< | sed -E 's/"|\[.*\]//g; s/>=/==/' | grep -vE '^(setuptools|triton)=' > $(OLDEST)/bounds.txt
	$(OLDEST)/bin/pip install --quiet --constraint $(OLDEST)/bounds.txt --editable ".[test]"
	touch $@
