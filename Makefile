VENV ?= .venv
BIN := $(VENV)/bin
SUPPORTED := import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))
PYTHON ?= $(shell for name in python3 python3.13 python3.12 python3.11; do \
	$$name -c '$(SUPPORTED)' 2>/dev/null && echo $$name && break; done)
# The warnings are the build's advice to developers on editable installs.
PIP_INSTALL := $(BIN)/python -W ignore -m pip install --quiet --disable-pip-version-check --no-compile --constraint constraints.txt
INSTALL := $(PIP_INSTALL) --editable
WORKERS ?= 4
# Byte-compiling only what the commands import is far quicker than all that is installed. Without a cache of it, every
# process that the tests start would spend seconds on compiling.
unexport PYTHONDONTWRITEBYTECODE
BYTE_COMPILE := $(BIN)/python -c 'from stream_app.cli import backtest, demo, forecast, meters, replay, watch'
# These kernels have a folder of their own, since a folder keeps only one build of each kernel.
CHECKED_PYTHON := NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR="$(abspath $(VENV))/bounds-checked-kernels" $(BIN)/python
KERNEL_TESTS := tests/models tests/meter
TEST_WITH_SERVERS := $(BIN)/python -m deploy.local run \
	$(BIN)/python -m pytest --numprocesses $(WORKERS) --dist loadfile --no-loadscope-reorder
SIDE_BY_SIDE := tests/side_by_side.sh

.PHONY: help demo install lint test bounds-check chaos integration release-check services services-stop constraints
.NOTPARALLEL:

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-14s %s\n", $$1, $$2 }' Makefile

demo: $(VENV)/.runtime ## Show rolling forecasts; ARGS go to `loadstream demo`
	@echo "Compiling the models; the first time, that takes a minute or two" >&2
	@$(BIN)/python -m stream_app warmup
	@$(BIN)/loadstream demo $(ARGS)

install: $(VENV)/.tools ## Install Loadstream and the development tools

lint: $(VENV)/.tools ## Check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The models' and meters' tests play months of readings, so a whole run has them only once: on the kernels that check
# their indices. The steps run side by side, since none would keep two cores busy alone.
test: $(BIN)/pip ## Lint, then run every test against real Kafka, Redis and PostgreSQL; ARGS go to pytest
	@$(SIDE_BY_SIDE) '$(MAKE) -s install' 'tests/install_tools.sh $(BIN)'
ifdef ARGS
	@$(SIDE_BY_SIDE) '$(MAKE) --no-print-directory lint' '$(BIN)/python -m stream_app warmup'
	$(TEST_WITH_SERVERS) $(ARGS)
else
	@$(SIDE_BY_SIDE) '$(MAKE) --no-print-directory lint' '$(BIN)/python -m stream_app warmup' \
		'$(CHECKED_PYTHON) -m stream_app warmup'
	@$(SIDE_BY_SIDE) '$(TEST_WITH_SERVERS) $(KERNEL_TESTS:%=--ignore %)' \
		$(foreach folder,$(KERNEL_TESTS),'$(CHECKED_PYTHON) -m pytest --quiet $(folder)')
endif

bounds-check: $(VENV)/.tools ## Run the kernels' tests with every array index checked; ARGS go to pytest
	$(CHECKED_PYTHON) -m stream_app warmup
	$(CHECKED_PYTHON) -m pytest --numprocesses 2 --dist loadfile $(KERNEL_TESTS) $(ARGS)

chaos: $(VENV)/.tools ## Inflict 200 random faults on real workers and verify the output; ARGS="--seed 2 --faults 50"
	@tests/install_tools.sh $(BIN) servers
	$(BIN)/python -m stream_app warmup
	$(BIN)/python -m tests.chaos $(ARGS)

integration: $(VENV)/.integration ## Feed Loadstream through real Telegraf, and watch it with real Prometheus; ARGS go to pytest
	tests/install_tools.sh $(BIN)
	tests/integration/install.sh $(BIN)
	$(BIN)/python -m stream_app warmup
	$(BIN)/python -m deploy.local run $(BIN)/python -m pytest --verbose tests/integration $(ARGS)

release-check: $(VENV)/.tools ## Install the wheel, the last commit and the image's recipe from nothing, and use them
	@tests/install_tools.sh $(BIN) servers
	$(BIN)/python -m deploy.local run $(BIN)/python -m pytest --verbose tests/release $(ARGS)

services: $(VENV)/.runtime ## Start Kafka, Redis and PostgreSQL on 127.0.0.1, ports 19092, 16379 and 15432
	@tests/install_tools.sh $(BIN) servers
	@$(BIN)/python -m deploy.local start

services-stop: $(VENV)/.runtime ## Stop them
	@$(BIN)/python -m deploy.local stop

constraints: ## Pin the newest releases that pyproject.toml allows; give PYTHON=python3.11, the oldest supported
	@set -e; scratch=$$(mktemp -d); trap 'rm -rf "$$scratch"' EXIT; \
	$(PYTHON) -m venv "$$scratch"; \
	"$$scratch/bin/pip" install --quiet --disable-pip-version-check --upgrade pip --editable '.[dev,integration]'; \
	{ head -n 1 constraints.txt; "$$scratch/bin/pip" freeze --all --exclude-editable; } > "$$scratch/pins"; \
	cp "$$scratch/pins" constraints.txt

# The pinned pip installs the rest much sooner than the one that comes with Python 3.11.
$(BIN)/pip:
	@test -n "$(PYTHON)" || { echo "Loadstream needs Python 3.11 to 3.13; name one with PYTHON=..." >&2; exit 1; }
	$(PYTHON) -m venv $(VENV)
	@$(PIP_INSTALL) pip

$(VENV)/.runtime: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing Loadstream into $(VENV)" >&2
	@$(INSTALL) .
	@$(BYTE_COMPILE)
	@touch $@

$(VENV)/.tools: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing Loadstream and the development tools into $(VENV)" >&2
	@$(INSTALL) '.[dev]'
	@$(BYTE_COMPILE)
	@touch $@ $(VENV)/.runtime

$(VENV)/.integration: $(VENV)/.tools
	@$(INSTALL) '.[dev,integration]'
	@touch $@
