PYTHON ?= python3
BIN := .venv/bin

.PHONY: example test test-slow test-windows test-slurm lint benchmarks

example: .venv/has-plot
	$(BIN)/python examples/oscillator.py

test: .venv/has-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal -m 'not slow'

test-slow: .venv/has-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal -m slow tests/sqp

# It needs micromamba, and installs Wine.
test-windows:
	PYTHON=$(PYTHON) .ci/windows

# It installs Slurm, and needs root or sudo.
test-slurm: .venv-slurm/ready
	.ci/slurm "$$PWD/.venv-slurm/bin/python"

lint: .venv/has-test .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: .venv-benchmarks/ready
	.venv-benchmarks/bin/python -m benchmarks $(PARTS)

# SimOpt holds NumPy back to a release whose type stubs fail the lint.
.venv-benchmarks/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check --editable '.[benchmarks]'
	@touch $@

# PSI/J holds psutil and packaging back, so it has an environment of its own too.
.venv-slurm/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	@echo '*' > $(@D)/.gitignore
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check --no-compile \
		--editable '.[queue,dask]' dask-jobqueue pytest
	@touch $@

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

# One marker for each extra of pyproject.toml.
.venv/has-%: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@
