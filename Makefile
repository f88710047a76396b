PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint benchmark mutation

demo: .venv/.run
	@$(BIN)/dyadkey demo

test: .venv/.test
	$(BIN)/pytest -q -n 2

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	@# mypy and import-linter do not follow package-dir, so they get the installed layout as links.
	@rm -rf .view/dyadkey && mkdir -p .view/dyadkey && cp -rs $(CURDIR)/dyadkey/* \
		$(addprefix $(CURDIR)/,protocol alice bob) .view/dyadkey && rm .view/dyadkey/*/__main__.py
	cd .view && $(CURDIR)/$(BIN)/mypy --config-file ../pyproject.toml
	cd .view && $(CURDIR)/$(BIN)/lint-imports --no-logo ../pyproject.toml

benchmark: .venv/.benchmark
	$(BIN)/python -m benchmarks

mutation: .venv/.mutation
	$(BIN)/python -m benchmarks.mutation

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -q -c constraints.txt -e .
	@touch $@

.venv/.%: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -q -c constraints.txt -e '.[$*]'
	@touch $@
