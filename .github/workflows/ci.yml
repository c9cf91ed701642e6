# This workflow has not yet been run on GitHub. .ci/run, which does all its work, has been run on Linux.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11" # the one version that has wheels for both the oldest dependencies and pandas 3
          cache: pip
      - run: .ci/run
