BIN := .venv/bin
NODE_OPCUA := tests/adapters/opcua/node
MANUAL_THEME := tests/docs/theme
PYTHON ?= python3

.PHONY: setup demo check test docs lint wheel bench lock

setup: .venv/installed

.venv/installed: pyproject.toml setup.py requirements.lock
	deploy/system-packages.sh build
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --requirement requirements.lock
	$(BIN)/pip install --quiet --no-deps --editable .
	touch $@

demo: setup
	$(BIN)/mpcd demo --cycles 24

check: lint
	$(BIN)/pytest --quick --quiet --numprocesses 2 --dist loadfile

test: setup $(BIN)/promtool
	deploy/system-packages.sh test
	$(MAKE) --no-print-directory $(NODE_OPCUA)/node_modules $(MANUAL_THEME)/node_modules
	$(BIN)/pytest --numprocesses 2 --dist loadfile

docs: setup
	deploy/system-packages.sh docs
	$(MAKE) --no-print-directory $(MANUAL_THEME)/node_modules
	$(BIN)/mkdocs build --strict
	@echo "Open build/manual/index.html"

# Installed here, since two tests that each did it would do it at once.
%/node_modules: %/package-lock.json
	cd $* && npm ci --loglevel=error --ignore-scripts --no-audit --no-fund

$(BIN)/promtool: | setup
	deploy/fetch-promtool.sh $@

# mypy finds packages by folder name, so it is shown adapters/ under the name that it installs as.
lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p .venv/typed && ln -sfn ../../adapters .venv/typed/mpcd_adapters
	MYPYPATH=.venv/typed $(BIN)/mypy --strict --package mpcd --package mpcd_adapters
	$(BIN)/lint-imports --no-cache --no-logo

wheel: setup
	$(BIN)/python -m build --wheel

bench: setup
	$(BIN)/python -m benchmarks

lock:
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --all-extras --no-header \
		--no-annotate --output-file requirements.lock pyproject.toml
