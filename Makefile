BIN := .venv/bin
# What the demo needs, and what the tests and the linters need as well.
RUNNABLE := .venv/.runnable
READY := .venv/.ready
RANKS ?= 2

.PHONY: setup demo test test-all lint check-install check-image benchmarks gallery lock

setup: $(READY)

# Python then compiles only the modules that are imported, which is a small part of them.
$(RUNNABLE): pyproject.toml setup/versions.lock
	bash setup/make-venv fem --no-compile
	touch $@

$(READY): pyproject.toml setup/versions.lock
	bash setup/make-venv fem,geo,test,lint
	touch $@ $(RUNNABLE)

demo: $(RUNNABLE)
	$(BIN)/mpirun -n $(RANKS) $(BIN)/pde-m3c demo advection-diffusion --overwrite

# Ranks spin while they wait, so the tests that launch them get the cores to themselves.
test: WHICH := not slow
test test-all: $(READY)
	$(BIN)/pytest -q -m "$(WHICH)" -n 2 --ignore tests/runs/test_mpi.py
	$(BIN)/pytest -q -m "$(WHICH)" tests/runs/test_mpi.py

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

check-install: $(READY)
	bash .ci/check-install

check-image:
	bash docker/check-image

benchmarks: $(READY)
	for name in beside_release beside_hippylib advection_diffusion tables scaling accuracy \
		informative temperatures time_steps laplace; do \
		$(BIN)/python benchmarks/$$name.py || missed=1; done; test -z "$$missed"

gallery: $(RUNNABLE)
	$(BIN)/python docs/gallery/draw.py

# Moves every pin to the newest release.
lock:
	rm -rf .venv
	LOCK=/dev/null bash setup/make-venv fem,geo,test,lint
	$(BIN)/pip install --quiet --editable ".[vtk]"
	$(BIN)/pip freeze --exclude-editable > setup/versions.lock
