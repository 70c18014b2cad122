#!/usr/bin/env bash
# Sets up .venv and runs the tests. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
source .ci/setup test
pytest -q -n 2 --dist worksteal "$@"
