PYTHON ?= python3
BIN := .venv/bin
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: demo test bench paper soak

demo: .venv/examples.installed
	launch/local.sh examples/mnist/logistic.py --logdir runs/demo/unconstrained
	launch/local.sh examples/mnist/logistic.py --logdir runs/demo/constrained --constrained
	@echo
	@echo "To see the charts, run  $(BIN)/tensorboard --logdir runs/demo  and open http://localhost:6006"

test: .venv/test.installed
	$(BIN)/pytest
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/bench.installed
	$(BIN)/python benchmarks/run.py

paper: .venv/examples.installed
	$(BIN)/python examples/paper/run.py

soak: .venv/test.installed
	$(BIN)/python tests/soak.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/%.installed: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --editable ".[$*]"
	touch $@
