# Each target sets up what it needs, in .venv. ARGS goes to the command: make run ARGS="--slots 500"
PYTHON ?= python3
BIN := .venv/bin
# The tests start cradio hundreds of times, and each start would compile it anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test testbed test-testbed lint install-check bench soak paper choosing links faults dashboard

run: .venv/run.stamp
	$(BIN)/cradio run $(ARGS)

# Many tests wait on a radio or a broker in real time, so three run at once. ARGS="-n 0" runs one.
test: .venv/dev.stamp
	$(BIN)/pytest -n 3 --dist loadfile $(ARGS)

testbed: .venv/testbed.stamp
	@$(BIN)/python -m testbed $(ARGS)

# Apart from `test`, since these need GNU Radio and play in real time.
test-testbed: .venv/dev.stamp
	$(BIN)/pytest testbed/tests $(ARGS)

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install-check:
	PYTHON=$(PYTHON) .ci/install-check

bench: .venv/dev.stamp .venv-peers/stamp .venv-smpybandits/stamp
	$(BIN)/python -m benchmarks $(ARGS)

soak paper choosing links: .venv/dev.stamp
	$(BIN)/python -m benchmarks.$@ $(ARGS)

faults: .venv/dev.stamp
	$(BIN)/python -m tests.faults $(ARGS)

dashboard:
	$(PYTHON) deploy/grafana/dashboard.py > deploy/grafana/cradio.json

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/run.stamp: pyproject.toml | $(BIN)/pip
	@echo "Installing cradio into .venv"
	@$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/testbed.stamp: pyproject.toml | $(BIN)/pip
	@echo "Installing cradio, with its extras zmq and plot, into .venv" >&2
	@$(BIN)/pip install --quiet --editable ".[zmq,plot]" >&2
	@touch $@ .venv/run.stamp

.venv/dev.stamp: pyproject.toml | $(BIN)/pip
	@echo "Installing cradio and its test tools into .venv"
	@$(BIN)/pip install --quiet --editable ".[dev]"
	@touch $@ .venv/run.stamp .venv/testbed.stamp

# SMPyBandits needs an older SciPy than River allows, so the peers take two environments.
.venv-peers/stamp: PEERS = --only-binary :all: river pandas scipy
.venv-smpybandits/stamp: PEERS = SMPyBandits==0.9.7 "scipy<1.14"
.venv-%/stamp:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet $(PEERS)
	@touch $@
