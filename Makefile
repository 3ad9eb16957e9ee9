# Each command makes its own virtual environment, .venv-<extra>, from nothing but Python.
PYTHON ?= python3

.PHONY: demo test static pytest docs bench simulate replicate test-lowest test-install test-released clean
.PRECIOUS: .venv-%/ready

.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".[$*]"
	touch $@

demo: .venv-demo/ready
	.venv-demo/bin/python docs/examples/quickstart.py

# The static checks run beside pytest, whose tests of types come last and reuse mypy's cache.
test: .venv-test/ready
	$(MAKE) --no-print-directory --jobs=2 --keep-going static pytest

static: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy --strict
	.venv-test/bin/lint-imports

# Several tests start a Python of their own, so the package is compiled once. Each worker has one
# core, on which more threads of linear algebra would only wait for each other.
pytest: .venv-test/ready
	.venv-test/bin/python -m compileall -q km2s
	OMP_NUM_THREADS=1 .venv-test/bin/pytest -n 2 --dist worksteal

docs: .venv-docs/ready
	.venv-docs/bin/mkdocs build --strict

bench: .venv-bench/ready
	.venv-bench/bin/python benchmarks/speed.py $(ARGS)

simulate: .venv-bench/ready
	.venv-bench/bin/python benchmarks/coverage.py $(ARGS)

replicate: .venv-bench/ready
	.venv-bench/bin/python benchmarks/replicate.py $(ARGS)

test-lowest:
	$(PYTHON) tests/release/lowest.py

test-install:
	$(PYTHON) tests/release/install.py

test-released: .venv-test/ready
	.venv-test/bin/python tests/release/released.py

clean:
	rm -rf .venv-* build dist site quickstart.png
