# Shorthands for the README's commands.
BIN := .venv/bin

.PHONY: run test ci benchmark

run: $(BIN)/gpu-afem
	$(BIN)/gpu-afem run lshape --max-dofs 1e6 --out out --force

test: $(BIN)/gpu-afem
	$(BIN)/pytest -n 2 --dist worksteal

ci:
	bash .ci/run

benchmark: $(BIN)/gpu-afem
	$(BIN)/pip install -q -e ".[peers]"
	$(BIN)/python benchmarks/run.py

$(BIN)/gpu-afem: pyproject.toml
	python3 -m venv .venv
	$(BIN)/pip install -q -e ".[test]"
