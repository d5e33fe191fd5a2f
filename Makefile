PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
STUDIES := $(filter-out inference-table-1,$(basename $(notdir $(wildcard configs/studies/*.yaml))))

.PHONY: example test docs coverage mutation lint check-wheel test-oldest lock bench studies study-robustness study-small-samples study-learning study-lags study-regimes study-missing study-sensitivity

example: $(VENV)/.installed
	$(BIN)/pgest fit examples/wagepan.yaml
	$(BIN)/pgest infer --method upos

test: $(VENV)/.installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

docs: $(VENV)/.installed-dev
	$(BIN)/python -m tools.docs $(OPTIONS)

coverage: $(VENV)/.installed-dev
	rm -rf build/coverage
	OPENBLAS_NUM_THREADS=1 $(BIN)/coverage run -m pytest -q -n auto --maxprocesses 4 --dist worksteal $(TESTS)
	$(BIN)/coverage combine -q
	$(BIN)/coverage report

mutation: $(VENV)/.installed-mutation
	$(BIN)/python tools/mutation.py $(if $(SAMPLE),--sample $(SAMPLE)) $(OPTIONS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff format --check .
	$(BIN)/ruff check .
	$(BIN)/mypy

check-wheel: $(VENV)/.installed-dev
	.ci/check-wheel $(BIN)

test-oldest: $(VENV)/.installed-dev
	$(BIN)/uv venv -q --clear -p $(BIN)/python build/oldest
	$(BIN)/uv pip install -q -p build/oldest --resolution lowest-direct --all-extras -r pyproject.toml -e .
	OPENBLAS_NUM_THREADS=1 build/oldest/bin/pytest -q -n auto --maxprocesses 4 --dist worksteal

lock: $(VENV)/.installed-dev
	$(BIN)/uv pip compile -q --universal --python-version 3.11 --all-extras --no-header --no-annotate \
		pyproject.toml -o requirements.lock

bench: $(VENV)/.installed-dev
	$(BIN)/python benchmarks/run.py $(SECTIONS)

studies: $(addprefix study-,$(STUDIES)) study-robustness study-small-samples study-learning study-lags study-regimes study-missing study-sensitivity

study-robustness: $(VENV)/.installed
	$(BIN)/python -m studies.robustness $(OPTIONS)

study-small-samples: $(VENV)/.installed
	$(BIN)/python -m studies.small_samples $(OPTIONS)

study-lags: $(VENV)/.installed
	$(BIN)/python -m studies.lags --replicates 500 $(OPTIONS)

study-sensitivity: $(VENV)/.installed
	$(BIN)/python -m studies.sensitivity --replicates 500 $(OPTIONS)

study-regimes study-missing: study-%: $(VENV)/.installed
	$(BIN)/python -m studies.$* --replicates 500 $(OPTIONS)

study-learning: $(VENV)/.installed
	$(BIN)/python -m studies.learning $(OPTIONS)

study-%: $(VENV)/.installed
	$(BIN)/pgest study configs/studies/$*.yaml

$(VENV)/.installed: pyproject.toml requirements.lock
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -c requirements.lock -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml requirements.lock
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -c requirements.lock -e '.[dev]'
	touch $@ $(VENV)/.installed

$(VENV)/.installed-mutation: $(VENV)/.installed-dev
	$(BIN)/python -m pip install -q -c requirements.lock -e '.[mutation]'
	touch $@
