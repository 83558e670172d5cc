#!/usr/bin/env bash
# Checks the kernels' formatting, and runs clang-tidy on them once for each instruction set.
set -euo pipefail
cd "$(dirname "$0")/../gpu-backend/engines/native/kernels"

clang-format --dry-run --Werror ./*.c ./*.h
tidy() { clang-tidy --quiet "$@" -std=gnu11 2> >(grep -v 'warnings* generated' >&2); }
tidy ./*.c -- -mavx2 -mfma -mf16c
# The other builds differ only in these headers and in how memory is allocated.
tidy cpu.c memory.c -- -DOUTRIDER_PORTABLE -DOUTRIDER_CHECKED_MEMORY
tidy cpu.c -- --target=aarch64-linux-gnu
