# Each target sets up all it needs in .venv. Choose the interpreter with PYTHON=.
PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
# One process per core, up to four. A file's tests share their fixtures, so they stay together.
PYTEST := $(BIN)/pytest --numprocesses logical --maxprocesses 4 --dist loadfile
QUICK_TESTS := tests/test_architecture.py tests/io tests/phantom tests/inference/test_paper_model.py
BUILD_DOCS := NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

.PHONY: demo test quick docs

demo: $(VENV)/installed-qt
	@if [ -n "$$DISPLAY$$WAYLAND_DISPLAY" ]; then sh scripts/system_packages.sh qt; fi
	$(BIN)/perfusion-enkf demo

test: $(VENV)/installed-test
	@sh scripts/system_packages.sh qt xvfb dicom
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/npe2 validate --imports src/napari_perfusion_enkf/napari.yaml
	$(BUILD_DOCS)
	$(PYTEST)

quick: $(VENV)/installed-test
	@sh scripts/system_packages.sh qt xvfb dicom
	$(BIN)/ruff check .
	$(PYTEST) $(QUICK_TESTS)

docs: $(VENV)/installed-docs
	$(BUILD_DOCS)
	@echo "Open site/index.html"

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11")'
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || sh scripts/system_packages.sh venv
	$(PYTHON) -m venv $(VENV)

# One marker per extra, so that pip runs again only when the dependencies change.
$(VENV)/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --editable ".[$*]"
	@touch $@
