#!/usr/bin/env bash
# Installs this checkout into ~/.mmac/venv, and makes that the Python of the launcher's login shells.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
venv=~/.mmac/venv

if [ ! -x "$venv/bin/python" ]; then
  # Ray needs one Python version on all nodes, so the oldest that will do is preferred.
  for python in python3.11 python3.12 python3.13 python3; do
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && break
    python=
  done
  [ -n "$python" ] || { echo "mmac needs Python 3.11 or later on $(hostname). Install it, with venv." >&2; exit 1; }
  "$python" -m venv "$venv"
fi
"$venv/bin/python" -m pip install --quiet 'hatchling>=1.27'
"$venv/bin/python" -m pip install --quiet --no-build-isolation "$checkout"

cat > ~/.mmac/env <<'ENV'
export PATH="$HOME/.mmac/venv/bin:$PATH"
export RAY_ADDRESS=auto RAY_AUTH_MODE=token
ENV
line='[ -f ~/.mmac/env ] && . ~/.mmac/env  # mmac cluster'
grep -qsxF "$line" ~/.bashrc || printf '\n%s\n' "$line" >> ~/.bashrc
