# Each target makes its own virtual environment, and installs emsde there from a wheel.
PYTHON ?= python3
SOURCES := setup.py pyproject.toml $(shell find emsde -type f ! -name '*.pyc' ! -name '*.so')
# The code of these pages saves their pictures.
ILLUSTRATED := recipes/insurance recipes/finance recipes/neuroscience
SANITIZERS := -fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer

.PHONY: run test test-llvm test-oldest-llvm test-pythons test-windows test-arm build-macos lint docs serve-docs bench sanitize wheel-check figures clean
.PRECIOUS: .venv-%/installed

run: .venv-plot/installed
	.venv-plot/bin/emsde paper

test: .venv-test/installed
	.venv-test/bin/pytest -q -n auto --maxprocesses 4

test-llvm: .venv-test/installed
	EMSDE_BACKEND=llvm .venv-test/bin/pytest -q -n auto --maxprocesses 4

# With Python 3.11, for which that llvmlite has wheels.
test-oldest-llvm: .venv-oldest/installed
	.venv-oldest/bin/pytest -q -n auto --maxprocesses 4 tests/test_machine_code.py tests/test_compiling.py

test-pythons:
	PYTHON=$(PYTHON) bash .ci/check-pythons

test-windows:
	PYTHON=$(PYTHON) bash .ci/check-windows

build-macos:
	PYTHON=$(PYTHON) bash .ci/check-macos

test-arm:
	PYTHON=$(PYTHON) bash .ci/check-arm

lint: .venv-lint/installed
	.venv-lint/bin/ruff check .
	.venv-lint/bin/ruff format --check .
	PATH=".venv-lint/bin:$$PATH" cython-lint emsde/*.pyx emsde/*.pxd emsde/_native/*.pxi emsde/_native/*/*.pxi examples/embedding/*.pyx
	.venv-lint/bin/mypy

docs: .venv-docs/installed
	.venv-docs/bin/mkdocs build

serve-docs: .venv-docs/installed
	.venv-docs/bin/mkdocs serve

# The particles package asks for an older NumPy than it needs, which would slow the other peers.
bench: .venv-bench/installed
	.venv-bench/bin/pip install -q --no-deps particles==0.4
	.venv-bench/bin/pytest bench

figures: .venv-plot/installed
	.venv-plot/bin/emsde paper --out build/paper && cp build/paper/paper.png docs/images/paper.png
	.venv-plot/bin/python examples/dividends.py docs/images/dividends.png
	.venv-plot/bin/python examples/transformation_figure.py docs/images/transformation.png
	.venv-plot/bin/python examples/work_precision.py docs/images/work_precision.png
	.venv-plot/bin/python examples/time_to_answer.py docs/images/time_to_answer.png
	for page in $(ILLUSTRATED); do \
		sed -n '/^```python/,/^```/{/^```/!p;}' docs/$$page.md | (cd docs/images && ../../.venv-plot/bin/python -) || exit; \
	done

# With gcc on Linux. Python itself is not instrumented, so the run-time libraries are preloaded.
sanitize:
	$(PYTHON) -m venv .venv-sanitize
	CC=gcc CFLAGS="$(SANITIZERS) -g" LDFLAGS="$(SANITIZERS)" .venv-sanitize/bin/pip install -q ".[test]"
	LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" ASAN_OPTIONS=detect_leaks=0 \
		.venv-sanitize/bin/pytest -q -n auto --maxprocesses 4

wheel-check:
	PYTHON=$(PYTHON) bash .ci/check-wheel

clean:
	rm -rf .venv-* build dist *.egg-info paper-results

build/wheel/built: $(SOURCES)
	$(PYTHON) -m venv .venv-build
	rm -rf build/wheel build/lib.*
	.venv-build/bin/pip wheel -q --no-deps --wheel-dir build/wheel .
	touch $@

.venv-oldest/installed: build/wheel/built
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install -q --no-deps --force-reinstall build/wheel/*.whl
	$(@D)/bin/pip install -q build/wheel/*.whl "llvmlite==0.41.*" numba scipy pytest pytest-xdist hypothesis
	touch $@

# The reference is read from the source, so this needs no compiled core.
.venv-docs/installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install -q "mkdocs>=1.6,<2" mkdocs-material "mkdocstrings[python]" latex2mathml ruff
	touch $@

.venv-%/installed: build/wheel/built
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install -q --no-deps --force-reinstall build/wheel/*.whl
	$(@D)/bin/pip install -q "$$(echo build/wheel/*.whl)[$*]"
	touch $@
