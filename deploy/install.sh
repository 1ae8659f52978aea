#!/bin/sh
# Installs this checkout, with its locked dependencies, into a virtual environment: deploy/install.sh /opt/oldwire
# With OLDWIRE_DEMO=yes it adds the broker that `oldwire demo` embeds.
set -eu
prefix=${1:?give the folder to install into}
source=$(cd "$(dirname "$0")/.." && pwd)
python=${PYTHON:-python3}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_NO_CACHE_DIR=1

# The build tools get an environment of their own, so that none of them ends up in the product's.
"$python" -m venv "$work/tools"
pip="$work/tools/bin/pip"
"$pip" install --quiet --constraint "$source/requirements/dev.txt" hatchling
"$pip" wheel --quiet --no-deps --no-build-isolation --wheel-dir "$work" "$source"

"$python" -m venv --without-pip "$prefix"
"$pip" --python "$prefix/bin/python" install --quiet --require-hashes --only-binary :all: \
    --requirement "$source/requirements/run.txt"
"$pip" --python "$prefix/bin/python" install --quiet --no-deps --force-reinstall "$work"/oldwire-*.whl
if [ -n "${OLDWIRE_DEMO:-}" ]; then
    "$pip" --python "$prefix/bin/python" install --quiet --constraint "$source/requirements/dev.txt" iotcore
fi
sync -f "$prefix"  # A power cut in the next half minute would otherwise leave empty files.
