PYTHON ?= python3
BIN := .venv/$(if $(filter Windows_NT,$(OS)),Scripts,bin)

.PHONY: train test lint docs study bench bench-learning bench-neural bench-actor bench-sac bench-tsallis-sac fuzz

train: .venv/with-core
	$(BIN)/python train.py $(ARGS)

test: .venv/with-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal $(ARGS)

lint: .venv/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/with-dev
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . build/site

study: .venv/with-core
	$(BIN)/python -m study $(ARGS)

bench: .venv/with-bench
	$(BIN)/python -m benchmarks.distribution
	$(BIN)/python -m benchmarks.riccati
	$(BIN)/python -m benchmarks.learning_speed
	$(BIN)/python -m benchmarks.controllers
	$(BIN)/python -m benchmarks.tuning
	$(BIN)/python -m benchmarks.allocation_speed
	$(BIN)/python -m benchmarks.readers
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) --no-deps mpc==0.0.6  # It asks for NumPy 1, and runs on 2.
	$(BIN)/python -m benchmarks.trajectory
	$(BIN)/python -m benchmarks.state_limits

bench-learning: .venv/with-bench
	$(BIN)/python -m benchmarks.sample_efficiency
	$(BIN)/python -m benchmarks.assumptions

bench-neural: .venv/with-dev
	$(BIN)/python -m benchmarks.neural_sac
	$(BIN)/python -m benchmarks.neural
	$(BIN)/python -m benchmarks.neural_entropies

bench-actor: .venv/with-sac .venv/with-dm-control
	$(BIN)/python -m benchmarks.actor
	$(BIN)/python -m study.actor

bench-sac: .venv/with-sac
	$(BIN)/python -m benchmarks.sac

bench-tsallis-sac: .venv/with-dev
	$(BIN)/python -m benchmarks.tsallis_sac

fuzz: .venv/with-dev
	$(BIN)/python -m benchmarks.fuzz --minutes 10

$(BIN)/python:
	@$(PYTHON) -c "import sys; sys.version_info >= (3, 11) or sys.exit('Python 3.11 or later is needed; name it, as in make PYTHON=python3.12.')"
	$(PYTHON) -m venv .venv

# Each stamp stands for the project with one extra installed; "core" is the project alone.
.venv/with-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python .ci/install.py $* $(PIP_FLAGS)
	@touch $@
