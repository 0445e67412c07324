name: Test

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "0 5 * * 1"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  conda:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        dolfinx: ["0.9", "0.10", "0.11"]
    steps:
      - uses: actions/checkout@v4
      - run: sed -i 's/fenics-dolfinx=.*/fenics-dolfinx=${{ matrix.dolfinx }}/' environment.yml
      - run: PATH="$PATH:$CONDA/bin" make test docs

  validate:
    if: github.event_name == 'schedule' || github.event_name == 'workflow_dispatch'
    runs-on: ubuntu-latest
    timeout-minutes: 300
    strategy:
      fail-fast: false
      matrix:
        half: [serial, parallel]
    env:
      SPARSEINV_MESHES: ${{ github.workspace }}/results/meshes
    steps:
      - uses: actions/checkout@v4
      - run: python3 tools/fetch_meshes.py "$SPARSEINV_MESHES"
      - run: PATH="$PATH:$CONDA/bin" make validate-${{ matrix.half }}

  wheels:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - run: sudo apt-get update && sudo apt-get install -y libglu1-mesa libopengl0 libxft2 libxcursor1 libxinerama1
      - run: WHEELS=wheels-complex make test

  docker:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    continue-on-error: ${{ matrix.image == 'nightly' }}
    strategy:
      fail-fast: false
      matrix:
        image: [stable, nightly]
    steps:
      - uses: actions/checkout@v4
      - run: make docker-test BASE=dolfinx/dolfinx:${{ matrix.image }}
