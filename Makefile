.DEFAULT_GOAL := help
PYTHON ?= python3

# Each set of extras has an environment of its own, made again when the dependencies change.
.venv-%/installed: pyproject.toml
	$(PYTHON) -m venv --clear .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".[$*]"
	touch $@

.PHONY: demo test check format bench help

demo: .venv-demo/installed  ## Estimate the effect of quitting smoking on weight, from real data
	.venv-demo/bin/python examples/demo.py

test: .venv-dev/installed  ## Run the tests, the docstring examples and the manual's code
	.venv-dev/bin/python -m pytest

check: .venv-dev/installed  ## Lint, and check the format and the types
	.venv-dev/bin/ruff check .
	.venv-dev/bin/ruff format --check .
	.venv-dev/bin/mypy

format: .venv-dev/installed  ## Format the code
	.venv-dev/bin/ruff format .

bench: .venv-bench/installed  ## Run the benchmarks; ONLY="fit matching" picks some, RHC=path/rhc.csv uses that file
	.venv-bench/bin/python benchmarks/run.py $(if $(RHC),--rhc "$(RHC)") $(ONLY)

help:  ## List these commands
	@sed -n 's/^\([a-z]*\):.*## /\1\t/p' Makefile
