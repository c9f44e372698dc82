name: Test

on:
  push:
    branches: [main]
  pull_request:
  # New releases of the dependencies can break an unchanged commit.
  schedule:
    - cron: "17 4 * * 1"

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    name: ${{ matrix.os }}, Python ${{ matrix.python }}
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, windows-latest, macos-latest]
        python: ["3.12"]
        include:
          - { os: ubuntu-latest, python: "3.14" }
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    env:
      # Installing must need no compiler.
      PIP_ONLY_BINARY: ":all:"
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: python run.py demo
      - run: python run.py test

  lowest:
    name: Python 3.11, lowest versions
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - name: Install the lowest versions that pyproject.toml allows
        run: |
          python -m pip install uv
          python -m venv .venv
          uv pip install --resolution lowest-direct --only-binary :all: -r pyproject.toml --extra test
      # run.py keeps the versions that are installed already.
      - run: python run.py demo
      - run: python run.py quick

  everything:
    name: Servers, browser, linters and manual
    runs-on: ubuntu-latest
    container:
      image: python:3.11-bookworm
      options: --init # Some tests need a process that reaps orphans.
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-node@v5
        with:
          node-version: 22
      - run: .ci/run
