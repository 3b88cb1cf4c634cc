PYTHON ?= python3

.PHONY: demo test test-gpu bench

demo: .venv-demo/installed
	.venv-demo/bin/gpu-dbscanpp demo

# Each test process gets one BLAS thread, since the processes already fill the machine.
test: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	OPENBLAS_NUM_THREADS=1 .venv/bin/pytest -q -n auto --maxprocesses 4 --dist loadfile

test-gpu: .venv/installed
	.venv/bin/pip install -q -e ".[cuda13]"
	.venv/bin/pytest -q tests/cuda --gpu

bench: .venv/installed
	.venv/bin/pip install -q -e ".[bench]"
	.venv/bin/python -m bench $(ARGS)

.venv-demo/installed: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/pip install -q -e .
	touch $@

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/pip install -q -e ".[dev]"
	touch $@
