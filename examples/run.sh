#!/usr/bin/env bash
# Sets up .venv and runs an example, by default learn_lambda. Further arguments go to the example.
set -euo pipefail
cd "$(dirname "$0")/.."
source .ci/setup examples
python "examples/${1:-learn_lambda}.py" "${@:2}"
