# Every target sets up what it needs. ARGS is passed on, as in `make test ARGS="-k docker"`.

BIN := .venv/bin

# The tests start mpiexec, which comes with the environment.
export PATH := $(CURDIR)/$(BIN):$(PATH)
# Parallelism comes from MPI ranks and test workers; BLAS threads would only fight them.
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
export MKL_NUM_THREADS := 1

# A demo with cells is a tutorial: a script, a notebook and a page of the site.
TUTORIALS := $(shell grep -l '^. %%' demos/*.py)
NOTEBOOKS := $(TUTORIALS:demos/%.py=docs/tutorials/%.ipynb)

.DELETE_ON_ERROR:PEERS := $(CURDIR)/.venv/peers

.PHONY: help setup demo docs notebooks test test-quick test-forms test-packaging test-conda test-oldest test-torch test-image lint format peers bench bench-seismic bench-loops bench-safety bench-sweeps bench-gradients

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-15s %s\n", $$1, $$2 }' Makefile

setup: ## Build .venv with pinned versions, and the compiled modules if they are stale
	@scripts/setup.sh

demo: setup ## Run the main demo; results go to output/
	$(BIN)/python demos/quickstart.py $(ARGS)

docs: notebooks ## Build the manual in build/docs, with warnings as errors
	rm -rf docs/reference
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs
	@echo "Open build/docs/index.html"

notebooks: setup ## Run the tutorials as notebooks, into docs/tutorials
	@$(MAKE) --no-print-directory --jobs 2 $(NOTEBOOKS)

docs/tutorials/%.ipynb: demos/%.py $(wildcard demos/fixtures/*.py slod_fenicsx/*.py slod_fenicsx/*/*.py slod_fenicsx/*/*/*.py)
	@mkdir -p $(@D)
	$(BIN)/jupytext --quiet --to ipynb --set-kernel python3 --output $@ $<
	PYTHONPATH=$(CURDIR)/demos $(BIN)/jupyter-execute --inplace $@

test: setup ## Run the tests
	$(BIN)/pytest -n 2 --dist loadfile $(ARGS)

test-quick: setup ## Run the tests that are neither slow nor under mpiexec
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow and not mpi" $(ARGS)

test-forms: setup ## Compare every call with plain DOLFINx on 1,000 random forms
	PYTHONPATH=. $(BIN)/python tests/test_random_forms.py $(ARGS)

test-packaging: setup ## Install the wheel, the sdist, the git HEAD and the image's files afresh
	$(BIN)/pytest -n 2 tests/packaging $(ARGS)

test-conda: setup ## Run the tests on DOLFINx 0.10 and Python 3.11, from conda-forge
	scripts/test_conda.sh $(ARGS)

test-oldest: ## Test the oldest allowed versions of the dependencies and the extras
	scripts/test_oldest.sh $(ARGS)

test-torch: ## Install PyTorch, which may take several GB, and test the function for it
	@scripts/setup.sh torch
	$(BIN)/pytest tests/autodiff/test_torch.py $(ARGS)

test-image: setup ## Build and run the Dockerfile with buildah, on a stand-in for its base; as root
	$(BIN)/pytest tests/image $(ARGS)

lint: setup ## Check style, types and the Dockerfile
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/hadolint docker/Dockerfile

format: setup ## Sort imports and format the code
	$(BIN)/ruff check --select I --fix .
	$(BIN)/ruff format .

peers: setup ## Install the bench extra into an environment of its own, .venv/peers
	@scripts/setup_peers.sh

bench: peers ## Run the benchmarks, with MKL PARDISO as a second peer
	MKLROOT=$(PEERS) $(BIN)/python benchmarks/run.py $(ARGS)

bench-seismic: peers ## Time a seismic band against Devito and against high-order elements
	$(BIN)/python benchmarks/seismic.py --peers $(PEERS)/bin/python $(ARGS)

bench-loops: peers ## Time the steps of design loops against MUMPS and against ceviche
	$(BIN)/python benchmarks/loops.py --peers $(PEERS)/bin/python $(ARGS)

bench-safety: setup ## Time the default settings against MUMPS on 100 larger random problems
	$(BIN)/python benchmarks/safety.py $(ARGS)

bench-sweeps: setup ## Time default sweeps against refactoring by MUMPS on 100 random problems
	$(BIN)/python benchmarks/sweep_safety.py $(ARGS)

bench-gradients: setup ## Time the gradients and the snapshots of sweeps against MUMPS
	$(BIN)/python benchmarks/gradients.py $(ARGS)
