#!/bin/sh
# Runs one piece of work from an unpacked pack (scripts/pack.py). PYTHON is the interpreter that has PyTorch.
# CHECKOUT may name another copy of the code, such as one with a fix; the packages and the data stay the pack's.
set -eu
PACK=$(cd "$(dirname "$0")/.." && pwd)
cd "${CHECKOUT:-$PACK}"
export PYTHONPATH="$PWD:$PWD/distributed:$PACK/packages" PYTHONUNBUFFERED=1 MMAC_CACHE="${MMAC_CACHE:-$PACK/cache}"
PYTHON=${PYTHON:-python3}
DATA=$(echo "$PACK"/data/cifar10*)
WORK=${1:-}
[ $# -eq 0 ] || shift

case $WORK in
  test) MMAC_TEST_DEVICE=cuda exec "$PYTHON" -m pytest -m "" tests/gpu "$@" ;;
  bench) exec "$PYTHON" -m benchmarks.gpu --data "$DATA" "$@" ;;
  table) exec "$PYTHON" -m benchmarks.paper --data "$DATA" "$@" ;;
  rehearse)
    "$PYTHON" -m pytest -m "" tests/gpu "$@"
    "$PYTHON" -m benchmarks.gpu --data "$DATA" --rehearse
    "$PYTHON" -m benchmarks.paper --data "$DATA" --out runs/rehearsal --attack badnet --seed 0 \
      --defense mmdf --defense fine_pruning --set model.name=small_cnn --set dataset.train_images=512 \
      --set splits.report_per_class=10 --set repair.steps=3 --set repair.maxima_steps=1
    echo "The rehearsal passed."
    ;;
  *)
    echo "usage: sh $0 test | bench | table | rehearse [the options of pytest or of that benchmark]" >&2
    echo "test: every attack and defense on the GPU. bench: times, into results/gpu. table: the paper's, into results." >&2
    echo "rehearse: a little of all three, on the CPU." >&2
    exit 2
    ;;
esac
