PYTHON ?= python3
# CUDA 13 needs a driver for it and a GPU from Turing (7.5) on. To choose: make test-gpu CUDA=12
CUDA ?= $(shell nvidia-smi --query-gpu=driver_version,compute_cap --format=csv,noheader 2>/dev/null \
	| awk -F', ' '$$1 + 0 < 580 || $$2 + 0 < 7.5 { old = 1 } END { print old ? 12 : 13 }')
# CuPy's builds overwrite one another, so each has an environment of its own.
GPU_VENV = .venv-cuda$(CUDA)
# With no ARGS, a machine with a GPU times that.
BENCH_ARGS = $(or $(ARGS),$(if $(shell nvidia-smi -L 2>/dev/null | grep ^GPU),exact embeddings --backend cuda))
BENCH_VENV = $(if $(findstring cuda,$(BENCH_ARGS)),$(GPU_VENV),.venv)

# Each test process gets one BLAS thread, since the processes already fill the machine.
PYTEST = OPENBLAS_NUM_THREADS=1 .venv/bin/pytest -q -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo lint check check-lowest test test-gpu verify-gpu bench image test-image

demo: .venv-demo/installed
	.venv-demo/bin/gpu-dbscanpp demo

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

check: lint
	$(PYTEST) -m quick $(ARGS)

check-lowest: .venv-lowest/installed
	$(subst .venv/,.venv-lowest/,$(PYTEST)) -m quick $(ARGS)

test: lint
	$(PYTEST) $(ARGS)

test-gpu: $(GPU_VENV)/installed
	$(GPU_VENV)/bin/gpu-dbscanpp doctor --backend cuda
	$(GPU_VENV)/bin/pytest -q tests/cuda --gpu

# It installs nothing, so that it runs where there is no network.
verify-gpu:
	$(or $(wildcard $(GPU_VENV)/bin/python),$(PYTHON)) -m bench.hardware --out hardware-report $(ARGS)

bench: $(BENCH_VENV)/installed
	$(BENCH_VENV)/bin/pip install -q -e ".[bench]"
	$(BENCH_VENV)/bin/python -m bench $(BENCH_ARGS)

image:
	docker/build.sh

test-image:
	docker/smoke.sh

.venv-cuda%/installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install -q -e ".[cuda$*,faiss]" pandas pytest
	touch $@

.venv-demo/installed: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/pip install -q -e .
	touch $@

.venv-lowest/installed: pyproject.toml tests/lowest_versions.py
	$(PYTHON) -m venv --clear .venv-lowest
	.venv-lowest/bin/python tests/lowest_versions.py > .venv-lowest/constraints.txt
	.venv-lowest/bin/pip install -q -c .venv-lowest/constraints.txt -e ".[dev]"
	touch $@

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/pip install -q -e ".[dev]"
	touch $@
