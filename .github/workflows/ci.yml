# NOT YET RUN. This workflow has only been checked with actionlint, so expect to mend it on its first run.
name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  linux:
    runs-on: ubuntu-24.04
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - uses: mamba-org/setup-micromamba@v2
        with:
          micromamba-binary-path: ${{ runner.temp }}/bin/micromamba
          init-shell: none
      - run: PATH="$RUNNER_TEMP/bin:$PATH" .ci/run
        env:
          # Its files are not in the repository, and .ci/run lets nothing skip.
          PYTEST_ADDOPTS: -k "not test_odd_headers"

  # These machines have no sound devices, so the tests that need a sound server are left out.
  offline:
    strategy:
      fail-fast: false
      matrix:
        os: [macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 40
    defaults:
      run:
        shell: bash
    steps:
      - run: git config --global core.autocrlf false
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - run: python -m pip install --editable '.[dev]'
      - run: echocanceller warm-up
      - run: echocanceller demo
      - run: >-
          python -m pytest --numprocesses auto --dist worksteal -m "not sound_server"
          ${{ runner.os == 'Windows' && '--ignore tests/live' || '' }}
