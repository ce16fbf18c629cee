# Each target installs what it needs into a virtual environment of its own.
PYTHON ?= python3
VENV := .venv
NEWEST := .venv-newest
GPU := .venv-gpu
PYTEST := -m pytest -n 2 --dist loadfile
INSTALL := -m pip install --quiet --no-compile
# Without bytecode, each of the interpreters that the tests start would spend seconds on importing JAX.
unexport PYTHONDONTWRITEBYTECODE
# The tests that lean most on the details of JAX and SciPy.
LEANING := tests/problem/test_what_is_solved.py tests/backend/test_kernels.py tests/api/test_laziness.py \
	tests/api/test_compilation.py tests/interop/test_stored_objects.py
# Python 3.13 gets the newest JAX. A pyenv shim may exist and not run, so each candidate is tried.
PYTHON_NEWEST ?= $(shell for python in python3.13 $(wildcard $(HOME)/.pyenv/versions/3.13*/bin/python); do \
	$$python -c '' 2>/dev/null && echo $$python && break; done)

.PHONY: demo test lint docs unit accuracy gpu newest newest-all newest-env notebooks render benchmarks-env

demo: $(VENV)/demo
	$(VENV)/bin/python -m benchmarks.demo

test: $(VENV)/dev
	$(MAKE) --jobs 2 lint docs notebooks
	$(MAKE) unit
	$(MAKE) accuracy
	$(MAKE) gpu
	$(MAKE) newest

lint: $(VENV)/dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

# A broken link between pages, or to a heading or a file, is a warning, and any warning fails it.
docs: $(VENV)/dev
	rm -rf build/site
	$(VENV)/bin/sphinx-build --quiet --fail-on-warning --conf-dir docs . build/site

unit: $(VENV)/dev
	$(VENV)/bin/python $(PYTEST)

# The sets that need no outside data.
accuracy: $(VENV)/dev
	$(VENV)/bin/python -m benchmarks.accuracy

# It needs no GPU. The compiler's packages exist only for Linux, and would disturb JAX in the tests.
gpu:
	$(PYTHON) -m venv $(GPU)
	@if $(GPU)/bin/python $(INSTALL) --editable ".[gpu-compiler]"; \
	then $(GPU)/bin/python -m benchmarks.gpu; \
	else echo "XLA's GPU compiler does not install here, so nothing was compiled for a GPU."; fi

ifeq ($(PYTHON_NEWEST),)
newest newest-all newest-env:
	@echo "There is no Python 3.13 here, so the newest JAX was not tested."
else
newest-env:
	$(PYTHON_NEWEST) -m venv $(NEWEST)
	$(NEWEST)/bin/python $(INSTALL) --upgrade jax jaxlib --editable ".[test]"

newest: newest-env
	$(NEWEST)/bin/python $(PYTEST) $(LEANING)

newest-all: newest-env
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
	$(VENV)/bin/python $(INSTALL) --editable ".[$(@F)]"
	touch $@
