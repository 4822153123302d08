PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo check test test-quality behaviour lint test-gpu benchmark-gpu test-tritons figures

demo: .venv/.train
	$(BIN)/actc train --agents 4 --auto

# For use while editing: it skips every test that would start a process.
check: lint
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-processes

test: .venv/.test
	$(MAKE) --jobs 2 --keep-going lint behaviour

# One worker more than there are cores, since many tests wait for a timeout.
behaviour: .venv/.test
	$(BIN)/pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder -m "not quality" --durations 30

test-quality: .venv/.test
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m quality

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

test-gpu: .venv/.test
	$(BIN)/python -c "import torch; assert torch.cuda.is_available(), 'torch sees no CUDA GPU'"
	$(BIN)/pytest -m gpu

# It installs nothing, so it needs no network. PARTS names some of them, and OUT another folder.
PARTS ?= tests check steps ddp pretraining
INSTALLED := $(firstword $(wildcard $(BIN)/python) $(PYTHON))
benchmark-gpu: $(PARTS:%=benchmark-gpu-%)

benchmark-gpu-tests:
	$(INSTALLED) -c "import torch; assert torch.cuda.is_available(), 'torch sees no CUDA GPU'"
	$(INSTALLED) -m actc_torch doctor
	$(INSTALLED) -m pytest -m gpu tests/gossip/backends/triton

benchmark-gpu-%:
	$(INSTALLED) -m experiments.gpu --parts $* $(if $(OUT),--out $(OUT))

# torch 2.6's Triton, which is the oldest, torch 2.7's, which needs a workaround, and the newest.
test-tritons: .venv/.test
	for wanted in triton==3.2.0 triton==3.3.1 triton; do \
		$(BIN)/python -m pip install --quiet --no-deps --upgrade --target .venv/$$wanted $$wanted && \
		PYTHONPATH=.venv/$$wanted $(BIN)/pytest tests/gossip/backends/triton/test_compiling.py || exit 1; \
	done

figures: .venv/.plot
	$(BIN)/python -m experiments.figures

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One stamp per extra, so that the demo does not wait for the test tools.
.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --editable ".[$*]"
	touch $@
