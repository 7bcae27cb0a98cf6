# Every target sets up what it needs: .venv from the pins, and the package with its kernels.

PYTHON ?= python3
WORKERS ?= 2
BIN := $(CURDIR)/.venv/bin
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# pip leaves bytecode to the first import. Were it not kept, every process would compile torch.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint notebooks install clean always

demo: install
	"$(BIN)/python" examples/beam.py

test: install
	$(ONE_THREAD) "$(BIN)/python" -m pytest --require-native -n $(WORKERS) --dist worksteal $(ARGS)

lint: .venv/pins
	"$(BIN)/ruff" format --check
	"$(BIN)/ruff" check
	"$(BIN)/mypy"
	"$(BIN)/lint-imports"

notebooks: install
	"$(BIN)/python" scripts/run_notebooks.py --save

install: .venv/package

clean:
	rm -rf .venv build

.venv/pins: requirements.txt
	$(PYTHON) -m venv .venv
	"$(BIN)/python" -m pip install --quiet --no-compile --requirement requirements.txt
	touch $@

# An editable install: its import hook takes Python files from the tree and kernels from .venv,
# whatever the working directory. The kept build directory makes a rebuild incremental.
.venv/package: .venv/pins .venv/sources pyproject.toml CMakeLists.txt $(shell find csrc -type f)
	@echo "Compiling the native kernels. The first build takes a few minutes."
	"$(BIN)/python" -m pip install --quiet --no-build-isolation --no-deps --editable . \
		--config-settings build-dir=.venv/build
	touch $@

# The hook and the build each list the files, so adding or removing one needs a new install.
.venv/sources: .venv/pins always
	@find csrc torch_psqn -name '*.py' -o -path 'csrc/*' | sort >$@.new
	@if cmp -s $@.new $@; then rm $@.new; else mv $@.new $@; fi
