PYTHON ?= python3
BIN := .venv/bin
export PATH := $(CURDIR)/$(BIN):$(PATH)
# The tests start hundreds of interpreters, each of which would compile the package again.
unexport PYTHONDONTWRITEBYTECODE
# Four at a time keep two cores busy, since ranks often wait.
PARALLEL := --numprocesses 4 --dist loadfile --no-loadscope-reorder

.PHONY: demo check test test-versions test-gpu lint bench bench-quick bench-gpu paper soak

demo: .venv/examples.installed
	launch/local.sh examples/mnist/logistic.py --logdir runs/demo/unconstrained
	launch/local.sh examples/mnist/logistic.py --logdir runs/demo/constrained --constrained
	@echo
	@echo "To see the charts, run  $(BIN)/tensorboard --logdir runs/demo  and open http://localhost:6006"

check: lint
	$(BIN)/pytest -m "not processes and not soak"

test: lint
	$(BIN)/pytest $(PARALLEL) -m "not soak"

test-versions:
	$(PYTHON) tests/versions.py $(PARALLEL) -m "not soak" $(ARGS)

# These two install nothing, and use the torch of $(PYTHON).
test-gpu:
	$(PYTHON) -m pytest tests/gpu --confcutdir tests/gpu --config-file /dev/null --rootdir . -ra --durations 5 $(ARGS)

bench-gpu:
	$(PYTHON) -m benchmarks.run --parts gpu --flags="$(ARGS)"

lint: .venv/test.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/bench.installed
	$(BIN)/python -m benchmarks.run $(ARGS)

bench-quick: .venv/bench.installed
	$(BIN)/python -m benchmarks.run --quick $(ARGS)

paper: .venv/examples.installed
	$(BIN)/python -m examples.paper.run

soak: .venv/test.installed
	$(BIN)/pytest $(PARALLEL) -m soak
	$(BIN)/python -m tests.floors --numprocesses 2
	$(BIN)/python -m tests.soak
	$(BIN)/python -m tests.soak --group 2 --seconds 240
	$(BIN)/python -m tests.kills

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/%.installed: setup.cfg setup.py $(wildcard torch_asydagp/kernels/*.cpp torch_asydagp/kernels/*.h) | $(BIN)/python
	$(BIN)/python -m pip install --editable ".[$*]"
	touch $@
