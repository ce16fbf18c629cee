# Each target installs what it needs into a virtual environment of its own.
PYTHON ?= python3
VENV := .venv
NEWEST := .venv-newest
PYTEST := -m pytest -n 2 --dist loadfile
# Python 3.13 gets the newest JAX. A pyenv shim may exist and not run, so each candidate is tried.
PYTHON_NEWEST ?= $(shell for python in python3.13 $(wildcard $(HOME)/.pyenv/versions/3.13*/bin/python); do \
	$$python -c '' 2>/dev/null && echo $$python && break; done)

.PHONY: demo test lint unit newest notebooks render benchmarks-env

demo: $(VENV)/demo
	$(VENV)/bin/python -m benchmarks.demo

test: lint unit notebooks newest

lint: $(VENV)/dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

unit: $(VENV)/dev
	$(VENV)/bin/python $(PYTEST)

newest:
ifeq ($(PYTHON_NEWEST),)
	@echo "There is no Python 3.13 here, so the newest JAX was not tested."
else
	$(PYTHON_NEWEST) -m venv $(NEWEST)
	$(NEWEST)/bin/python -m pip install --quiet --upgrade jax jaxlib --editable ".[test]"
	$(NEWEST)/bin/python $(PYTEST) -m "not once"
endif

# `notebooks` only checks that they run. `render` also stores their new output.
notebooks render: $(VENV)/dev
	ls notebooks/*.ipynb | PATH="$(CURDIR)/$(VENV)/bin:$$PATH" xargs -n 1 -P $(if $(filter render,$@),1,2) \
		jupyter execute --timeout 300 $(if $(filter render,$@),--inplace)

benchmarks-env: $(VENV)/benchmarks

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/demo $(VENV)/dev $(VENV)/benchmarks: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet --editable ".[$(@F)]"
	touch $@
