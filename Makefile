BIN := .venv/bin
NODE_OPCUA := tests/adapters/opcua/node
PYTHON ?= python3

.PHONY: setup demo check test lint wheel bench lock

setup: .venv/installed

.venv/installed: pyproject.toml setup.py requirements.lock
	deploy/system-packages.sh build
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --requirement requirements.lock
	$(BIN)/pip install --quiet --no-deps --editable .
	touch $@

demo: setup
	$(BIN)/mpcd demo

check: lint
	$(BIN)/pytest --quick --quiet --numprocesses 2 --dist loadfile

test: setup $(BIN)/promtool
	deploy/system-packages.sh test
	$(MAKE) --no-print-directory $(NODE_OPCUA)/node_modules
	$(BIN)/pytest --numprocesses 2 --dist loadfile

# Installed here, since two tests that each did it would do it at once.
$(NODE_OPCUA)/node_modules: $(NODE_OPCUA)/package-lock.json
	cd $(NODE_OPCUA) && npm ci --ignore-scripts --no-audit --no-fund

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
