PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest
export PATH := $(PATH):/usr/sbin:/sbin
# Packages are installed without bytecode, which is quick only if the first import may write it.
unexport PYTHONDONTWRITEBYTECODE
QUICK := architecture controller end_to_end failover p4_program paper_example scenarios traffic verdicts
# Naming the files saves importing every other test. A kernel that machine code calls cannot
# raise, so its IndexError comes as a warning.
CHECKED = NUMBA_BOUNDSCHECK=1 $(PYTEST) -m bounds_checked \
	-W error::pytest.PytestUnraisableExceptionWarning \
	$(shell grep -rlw mark.bounds_checked tests --include 'test_*.py')

.PHONY: demo test complete checked oldest quick bench lint setup system

demo: setup
	$(BIN)/qroute demo
	$(BIN)/qroute sweep demo --set planner=exact,paper,spf:delay,ecmp:delay,lfa:delay,ti-lfa:delay

test: setup
	@sh tools/system-packages.sh $(PYTHON) test
ifdef ARGS
	$(PYTEST) $(ARGS)
else
	$(PYTEST) -m 'not real_clock and not bounds_checked' --numprocesses logical --maxprocesses 4 --dist loadfile
	$(CHECKED)
	$(PYTEST) -m real_clock --numprocesses 4
endif

complete: PYTEST += --no-skips
complete: test

checked: setup
	$(CHECKED) $(ARGS)

# In an environment of its own, with the oldest version of each package that pyproject.toml admits.
oldest: system
	$(PYTHON) -m venv --clear .venv-oldest
	$(PYTHON) tools/oldest.py > .venv-oldest/constraints.txt
	.venv-oldest/bin/python -m pip install --quiet --no-compile --constraint .venv-oldest/constraints.txt --editable '.[dev]'
	.venv-oldest/bin/pytest -m 'not real_clock' $(ARGS)

quick: setup
	$(PYTEST) -m 'not real_clock' --numprocesses logical --maxprocesses 4 $(foreach name,$(QUICK),$(shell find tests -name test_$(name).py))

bench: setup
	$(BIN)/python -m pip install --quiet --editable '.[bench]'
	$(BIN)/python -m benchmarks $(ARGS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

setup: system .venv/installed

system:
	@sh tools/system-packages.sh $(PYTHON)

.venv/installed: pyproject.toml | system
	$(PYTHON) -m venv .venv
	@echo "Installing Python packages into .venv; this takes a minute or two."
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[dev]'
	@touch $@
