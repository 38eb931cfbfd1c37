# covercube replaces private members of Numba, so pyproject.toml stops at the newest minor version that is tested.
# This tries the latest one each week. Raise the bound once it passes and the benchmarks hold.
name: latest Numba

on:
  schedule:
    - cron: "17 4 * * 1"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  tests:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - run: python -m pip install uv
      - run: uv sync --python 3.13
      - run: uv pip install --upgrade numba llvmlite
      - run: uv run --no-sync pytest
      - run: uv run --no-sync pytest -m slow tests/test_compiling.py tests/test_format_2.py
