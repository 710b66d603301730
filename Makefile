PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest -n 2 --dist worksteal
PACKAGES := cli contract design hdl host panel reports signals sim workflows

.PHONY: setup demo check test soak lint bench wheel clean

setup: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "coanda needs Python 3.11 or newer: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	@echo "Installing coanda and its toolchain into .venv (about two minutes)"
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e ".[dev]"
	@echo "Letting Yosys and nextpnr compile themselves, which they do only once (about two minutes)"
	for tool in yosys nextpnr-ice40 nextpnr-ecp5; do $(BIN)/yowasp-$$tool --version > /dev/null; done
	@touch $@

demo: setup
	$(BIN)/coanda design design/examples/paper.toml
	$(BIN)/coanda simulate build/design.json --scenario step --engine rtl --ideal
	$(BIN)/coanda verify build/design.json
	$(BIN)/coanda build build/design.json --board icebreaker
	@echo "Report:    build/report.html"
	@echo "Bitstream: build/icebreaker.bin"

check: lint
	$(PYTEST) -q -m "not slow"

# The tests start many commands, which would each compile coanda again where Python may not save bytecode.
test: setup
	$(BIN)/python -m compileall -q $(PACKAGES)
	$(PYTEST) --durations 10 -m "not soak"

# Further seeds, and repeats of a kind. Run it before a release.
soak: setup
	$(PYTEST) --durations 10 --timeout 1800 -m soak

# mypy and import-linter need the dotted layout, which these links give them.
lint: setup
	@mkdir -p build/tree/coanda && for p in $(PACKAGES); do ln -sfn ../../../$$p build/tree/coanda/$$p; done
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONPATH=build/tree $(BIN)/lint-imports --no-cache

# All of them, or those named: make bench ONLY="gateware capture"
bench: setup
	$(BIN)/python benchmarks/run.py $(ONLY)

wheel: setup
	$(BIN)/python -m build

# Only what a command can make again, so that no capture or rig file goes with it.
clean:
	cd build && rm -rf tree mypy lib bdist.* proofs failure.vcd design.json parameters.json simulation.csv* *.html coanda_core.* icebreaker.* ulx3s.*
