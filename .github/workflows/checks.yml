name: Checks

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 120
    # The checks need nvcc, of the same major version as the CUDA of PyTorch's wheel, but no GPU.
    container: nvidia/cuda:13.0.0-devel-ubuntu24.04
    steps:
      - name: Install Python and git
        run: |
          apt-get update
          apt-get install -y --no-install-recommends ca-certificates g++ git make python3-dev python3-venv
          git config --global --add safe.directory '*'
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - run: bash .ci/run
