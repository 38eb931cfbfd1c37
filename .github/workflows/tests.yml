# The quick suite, the README's study and the tests of local workers, on each system. .ci/run has every other check.
name: tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  tests:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.11", "3.13"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: python -m pip install uv
      - run: uv sync --python ${{ matrix.python }}
      - run: uv run covercube run parabola
      - run: uv run pytest
      - run: uv run pytest tests/test_workers.py -m slow
