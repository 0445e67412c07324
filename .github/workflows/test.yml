name: Test

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "0 5 * * 1"

permissions:
  contents: read

jobs:
  test:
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
