#!/usr/bin/env bash
# Installs the last commit as a wheel and from git, each into a clean environment outside the
# checkout and without the extras, and runs the commands there.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
unset PYTHONPATH

check() {
    echo "== $1"
    python3 -m venv --clear env
    env/bin/pip install --quiet --constraint "$root/constraints.txt" "$1"
    env/bin/python - <<'PYTHON'
import importlib.resources, importlib.util
import numpy as np, torch, torchcsi as tc

assert importlib.resources.files("torchcsi").joinpath("py.typed").is_file()
assert not any(importlib.util.find_spec(extra) for extra in ("lightning", "sionna"))
rng = torch.Generator().manual_seed(0)
h = tc.MarkovChannel().sample(4, 2, generator=rng)
pilots = tc.random_pilots(2048, 819, 32, generator=rng)
y = tc.add_noise(tc.PilotOperator(pilots, 64)(h), 2.0, generator=rng)
np.savez("in.npz", y=y.numpy(), subcarriers=pilots.subcarriers.numpy(), truth=h.numpy(),
         pilots=pilots.symbols.numpy(), num_subcarriers=2048, num_taps=64)
PYTHON
    env/bin/torchcsi recover in.npz --out out.npz
    env/bin/python - <<'PYTHON'
import numpy as np

truth = np.load("in.npz")["truth"]
assert np.linalg.norm(np.load("out.npz")["h"] - truth) < 0.1 * np.linalg.norm(truth)
PYTHON
    env/bin/torchcsi nmse --quick
    test -s results/nmse_snr.png
    rm -r results out.npz
}

git clone --quiet "$root" source
python3 -m pip wheel --quiet --no-deps --wheel-dir dist ./source
check "$(echo dist/torchcsi-*.whl)"
check "git+file://$root"
echo "Both installs work."
