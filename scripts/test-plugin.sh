#!/usr/bin/env bash
# Lints, type-checks and tests vllm-plugin/, without vLLM. torch comes from conda-forge, whose CPU
# build is a small part of the size of PyPI's. PLUGIN_ENV may name an environment to use instead.
set -euo pipefail
cd "$(dirname "$0")/../vllm-plugin"

packages=(python=3.12 "pytorch=2.13.0=cpu_generic*" pydantic=2.14.1 mypy=1.20.0 ruff=0.16.9)
cache=$(realpath ../node_modules)/.cache
environment=${PLUGIN_ENV:-$cache/plugin-$(cksum <<<"${packages[*]}" | cut -d' ' -f1)}
if [[ ! -x $environment/bin/python ]]; then
  command -v micromamba >/dev/null || {
    echo "Install micromamba, or set PLUGIN_ENV to an environment with: ${packages[*]}" >&2
    exit 1
  }
  micromamba create --quiet --yes --no-pyc --prefix "$environment" --channel conda-forge "${packages[@]}"
fi
export PLUGIN_PYTHON=$environment/bin/python

"$environment/bin/ruff" check
"$environment/bin/ruff" format --check
"$environment/bin/mypy" &
type_check=$!
"$PLUGIN_PYTHON" -m unittest discover --start-directory tests
(cd .. && node --test test/vllm/sampler.check.ts)
wait "$type_check"
