BIN := $(CURDIR)/.venv/bin
READY := .venv/ready
BASE ?= dolfinx/dolfinx:v0.11.0
PYTEST := $(BIN)/python -m pytest -q
WORKERS := --numprocesses auto --maxprocesses 4 --dist worksteal

export PATH := $(BIN):$(PATH)
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
# Open MPI 4 and 5 start more ranks than there are cores only if told to.
export OMPI_MCA_rmaps_base_oversubscribe := 1
export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe
# Ranks that share a core must not spin while they wait (MPICH, Open MPI).
CROWDED := MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=1
CROWDED += OMPI_MCA_mpi_yield_when_idle=1

.PHONY: demo test lint pytest validate validate-serial validate-parallel
.PHONY: fuzz bench docs dist docker-test env clean

demo: $(READY)
	mpiexec -n 2 $(BIN)/python demos/demo_square_resistor.py

test: lint pytest

lint: $(READY)
	$(BIN)/python -m ruff check
	$(BIN)/python -m ruff format --check
	$(BIN)/python -m mypy

pytest: $(READY)
	$(CROWDED) $(PYTEST) $(WORKERS) --one-in 8
	$(CROWDED) mpiexec -n 3 $(PYTEST) -p no:cacheprovider --one-in 20

validate: validate-serial validate-parallel

validate-serial: $(READY)
	$(CROWDED) $(PYTEST) $(WORKERS) -m ''

validate-parallel: $(READY)
	$(CROWDED) mpiexec -n 3 $(PYTEST) -m '' -p no:cacheprovider

fuzz: $(READY)
	$(BIN)/python -m pip install -q atheris
	$(BIN)/python tools/fuzz.py results/fuzz -artifact_prefix=results/ -timeout=10 -max_total_time=600

bench: $(READY)
	$(BIN)/python benchmarks/machine.py
	$(BIN)/python benchmarks/ratios.py
	$(BIN)/python benchmarks/second_order.py
	$(BIN)/python benchmarks/accuracy.py
	$(BIN)/python benchmarks/steady.py
	$(BIN)/python benchmarks/sweep.py
	$(BIN)/python benchmarks/boards.py
	$(BIN)/python benchmarks/scattering.py
	$(BIN)/python benchmarks/resonances.py
	$(BIN)/python benchmarks/periodic.py
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/reading.py
	$(BIN)/python benchmarks/large_meshes.py

docs: $(READY)
	$(BIN)/python -m sphinx -q -W --keep-going docs site

dist: $(READY)
	$(BIN)/python -m build

docker-test:
	docker build --build-arg BASE=$(BASE) -f docker/Dockerfile -t dolfinx_sparseinv .
	docker run --rm --shm-size 512m dolfinx_sparseinv

env: $(READY)

$(READY): pyproject.toml environment.yml tools/environment.py
	python3 tools/environment.py dev
	touch $@

clean:
	rm -rf .venv build dist site docs/demos results *.egg-info .mypy_cache .pytest_cache .ruff_cache
