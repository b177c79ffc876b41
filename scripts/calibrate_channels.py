"""Compares our network with 3GPP's calibration of TR 38.901, and draws docs/calibration.png.

Usage: python scripts/calibrate_channels.py [DROPS]

The companies' figures are their mean for UMa at 6 GHz in 3GPP's R1-165974 (phase 1) and R1-165975
(phase 2), as digitised in NVlabs/sionna, test/unit/channel/tr38901_calibration_results.
"""

import sys
from dataclasses import replace
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchcsi.channels.antennas import Antennas
from torchcsi.channels.array import AntennaArray
from torchcsi.channels.coefficients import RayChannel
from torchcsi.channels.deployments import Deployment
from torchcsi.channels.drop import Drop, drop_network
from torchcsi.tensors import seeded

PERCENTILES = (5, 10, 25, 50, 75, 90, 95)
COMPANIES = {
    "Phase 1: path gain": (-150.39, -144.73, -133.91, -120.35, -106.10, -93.66, -86.00),
    "Phase 1: SINR": (-9.48, -4.63, 0.42, 5.83, 13.95, 21.73, 24.71),
    "Phase 1: SIR": (-0.97, 0.14, 2.93, 8.55, 16.50, 23.38, 25.55),
    "Phase 2: SIR": (-3.70, -2.64, -0.43, 2.93, 8.12, 14.25, 18.05),
    "Phase 2: first eigenvalue": (3.54, 5.18, 7.79, 10.53, 12.98, 15.02, 16.24),
    "Phase 2: second eigenvalue": (-19.00, -15.34, -10.19, -5.45, -1.50, 1.47, 3.04),
}

# TR 38.901 7.8.1: one port of ten elements, one antenna at the UE, and no fast fading.
PHASE_1 = Deployment(
    name="phase 1",
    antennas=Antennas(carrier_hz=6e9, array=AntennaArray(1, 1), subarray_rows=10, tilt=102.0),
    noise_figure_db=9.0,
    site_distance=500.0,
    power_dbm=49.0,
    bandwidth_hz=20e6,
    num_prbs=111,  # the noise is that of the whole 20 MHz
    high_loss_share=0.5,
    in_cars=False,
    gains_along_direct_path=True,
)
# TR 38.901 7.8.2, configuration 2: four ports of one element, and a cross-polarised pair.
PHASE_2 = replace(
    PHASE_1,
    name="phase 2",
    antennas=Antennas(carrier_hz=6e9, array=AntennaArray(2, 2), ue_antennas=2, ue_polarisations=2),
    gains_along_direct_path=False,
)


def sir_db(drop: Drop) -> Tensor:
    """[UE]: the SINR without the noise."""
    noiseless = replace(drop.deployment, noise_figure_db=-100.0)
    return replace(drop, deployment=noiseless).sinr_db


def eigenvalues_db(drop: Drop) -> Tensor:
    """[UE, 2]: of H·Hᴴ averaged over one PRB, without the path loss, in ascending order."""
    rays = drop.rays[:, 0]
    rays = replace(rays, gain_db=torch.zeros_like(rays.gain_db))
    channel = RayChannel.of(rays, drop.deployment.antennas)
    response = channel.response(torch.zeros(1), 15e3 * torch.arange(12))[:, 0].flatten(2)
    return 10 * torch.linalg.eigvalsh(response @ response.mH / 12).log10()


def measure(number: int) -> dict[str, Tensor]:
    """Each quantity [UE] in one drop of 19 sites for each phase."""
    first = drop_network(PHASE_1, 19, generator=seeded(101, number, 1), interferers=0)
    second = drop_network(PHASE_2, 19, generator=seeded(101, number, 2), interferers=0)
    eigenvalues = eigenvalues_db(second)
    return {
        "Phase 1: path gain": first.path_gain_db.amax(1),
        "Phase 1: SINR": first.sinr_db,
        "Phase 1: SIR": sir_db(first),
        "Phase 2: SIR": sir_db(second),
        "Phase 2: first eigenvalue": eigenvalues[:, 1],
        "Phase 2: second eigenvalue": eigenvalues[:, 0],
    }


def main(num_drops: int) -> None:
    drops = [measure(number) for number in range(num_drops)]
    figure = Figure(figsize=(10, 5.4), layout="constrained")
    shares = torch.linspace(0.01, 0.99, 99)
    print("| dB at the percentile | |", " | ".join(map(str, PERCENTILES)), "| largest gap |")
    print("|---" * (len(PERCENTILES) + 3) + "|")
    for axes, (name, theirs) in zip(figure.subplots(2, 3).flat, COMPANIES.items(), strict=True):
        values = torch.cat([drop[name] for drop in drops])
        ours = values.quantile(torch.tensor(PERCENTILES) / 100)
        gap = (ours - torch.tensor(theirs))[1:-1].abs().max()
        print(f"| {name} | companies |", " | ".join(f"{x:.1f}" for x in theirs), "| |")
        print("| | torchcsi |", " | ".join(f"{x:.1f}" for x in ours), f"| {gap:.2f} |")
        axes.plot(values.quantile(shares), 100 * shares, label="torchcsi")
        axes.plot(theirs, PERCENTILES, "o", color="black", label="companies' mean")
        axes.set(xlabel=f"{name} (dB)", ylabel="UEs below (%)", ylim=(0, 100))
        axes.grid(alpha=0.3)
    figure.axes[3].legend(loc="lower right")
    figure.savefig(Path(__file__).parent.parent / "docs/calibration.png", dpi=90)
    print(f"\n{len(values)} UEs. The gap is the largest from the 10th to the 90th percentile.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 40)
