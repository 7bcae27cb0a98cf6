# Every target sets up what it needs in .venv, at the versions of requirements.txt.

PYTHON ?= python3
WORKERS ?= 2
# nvcc doubles the time of the build, which is wasted on a machine with no GPU.
export PSQN_CUDA ?= $(if $(shell command -v nvidia-smi),ON,OFF)
BIN := $(CURDIR)/.venv/bin
PIP_INSTALL := "$(BIN)/python" -m pip install --quiet --no-compile
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 "$(BIN)/python" -m pytest -n $(WORKERS) --dist worksteal
PRINT_DEPENDENCIES := import tomllib; p = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
	print(*p["dependencies"], *p["optional-dependencies"]["plot"], sep="\n")
# pip leaves bytecode to the first import. Were it not kept, every process would compile torch.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-device lint notebooks figures install clean always

# The kernels do not need torch, so they compile while it downloads.
demo:
	@$(MAKE) --no-print-directory -j2 .venv/package .venv/runtime
	"$(BIN)/python" examples/beam.py build/beam.png

test: install
	$(PYTEST) --require-native $(ARGS)

test-device: install
	$(PYTEST) tests/gpu $(ARGS)

lint: .venv/pins
	"$(BIN)/ruff" format --check
	"$(BIN)/ruff" check
	"$(BIN)/mypy"
	"$(BIN)/lint-imports"

notebooks: install
	"$(BIN)/python" scripts/run_notebooks.py --save

figures: install
	$(PIP_INSTALL) --constraint requirements.txt --requirement benchmarks/requirements.txt
	benchmarks/figures.sh "$(DATA)"

install:
	@$(MAKE) --no-print-directory -j2 .venv/package .venv/pins

clean:
	rm -rf .venv build

.venv/tools: requirements.txt
	$(PYTHON) -m venv .venv
	$(PIP_INSTALL) --constraint requirements.txt scikit-build-core nanobind cmake ninja
	touch $@

.venv/runtime: .venv/tools pyproject.toml
	@"$(BIN)/python" -c '$(PRINT_DEPENDENCIES)' >$@.txt
	$(PIP_INSTALL) --constraint requirements.txt --requirement $@.txt
	touch $@

.venv/pins: .venv/tools
	$(PIP_INSTALL) --requirement requirements.txt
	touch $@

# An editable install: its import hook takes Python files from the tree and kernels from .venv,
# whatever the working directory. The kept build directory makes a rebuild incremental.
.venv/package: .venv/tools .venv/sources pyproject.toml CMakeLists.txt $(shell find csrc -type f)
	@echo "Compiling the native kernels. The first build takes under two minutes on two cores."
	$(PIP_INSTALL) --no-build-isolation --no-deps --editable . --config-settings build-dir=.venv/build
	touch $@

# The hook and the build each list the files, so adding or removing one needs a new install.
.venv/sources: .venv/tools always
	@(echo $(PSQN_CUDA); find csrc torch_psqn -name '*.py' -o -path 'csrc/*' | sort) >$@.new
	@if cmp -s $@.new $@; then rm $@.new; else mv $@.new $@; fi
