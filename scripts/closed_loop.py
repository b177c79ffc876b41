"""The closed loop against its rivals, with timing errors and a realistic uplink. It needs 'sionna'.

    python scripts/closed_loop.py rivals        every rival, for UEs with one antenna
    python scripts/closed_loop.py antennas      the codecs, for UEs with four
    python scripts/closed_loop.py conditions    speed, a low SNR, delay and more jitter

Each comparison is saved under results/loop; delete that folder to run them again. All of them
together take about 40 minutes of one core.
"""

import sys
from pathlib import Path

from saved_runs import Options, per_group, saved_comparison

from torchcsi.metrics.intervals import mean_interval

FOLDER = Path("results/loop")
USUAL: Options = {
    "channel": "uma",
    "codec": "loop",
    "bits": 62,
    "speeds": 3,
    "ahead": 0,
    "timing_jitter": 30,
    "timing_offset": 260,
    "csi_rs_density": 0.5,
    "echo_overheads": [],
    "trials": 100,
    "seed": 100,
}
REAL_UPLINK: Options = {"uplink_model": "38.901"}
RARER: Options = {"bits": 248, "periods": [20]}  # at the same bit/s
SOUNDING_CHARGED: Options = {"bits": 62 + 156}  # one more bit for each of the sounding's REs
CODECS = ("predictive", "pursuit")


def print_against_loop(label: str, rival: Options, conditions: Options) -> None:
    """A line for each of the rival's rows. UEs may predict, so it can have two."""
    loop = saved_comparison(FOLDER, USUAL, REAL_UPLINK | conditions)
    delay = (USUAL | conditions)["ahead"]
    loop_row = [row["age"] for row in loop.rows()].index(delay)
    loop_rates = per_group(loop, "net_rate", loop_row)
    results = saved_comparison(FOLDER, USUAL, rival | conditions)
    for number, row in enumerate(results.rows()):
        if row["codec"] == "unquantised" or row["age"] != delay:
            continue
        rates = per_group(results, "net_rate", number)
        gain = mean_interval(100 * (loop_rates - rates) / rates.mean())
        print(
            f"{label}, {row['codec']}{', predicted' * bool(row['predicts'])}: "
            f"{row['feedback_bits']} bits, {row['pilot_elements']:.0f} pilots, "
            f"SGCS {mean_interval(per_group(results, 'sgcs', number)).text(3)}, "
            f"net rate {mean_interval(rates).text(1)}, the loop gains {gain.text(1)}%",
            flush=True,
        )


def against_codecs(conditions: Options) -> None:
    print_against_loop("itself", REAL_UPLINK, conditions)
    for label, options in (("alike", {}), ("rarer", RARER), ("charged", SOUNDING_CHARGED)):
        for codec in CODECS:
            print_against_loop(label, {"codec": codec} | options, conditions)


def rivals() -> None:
    against_codecs({})
    print_against_loop("alike", {"codec": "etype2"}, {})
    for codec in ("ports", *CODECS):
        print_against_loop("alike", {"codec": f"beamformed-{codec}"} | REAL_UPLINK, {})


def antennas() -> None:
    against_codecs({"user_antennas": 4, "user_polarisations": 2})


def conditions() -> None:
    harder: dict[str, Options] = {
        "30 km/h": {"speeds": 30},
        "0 dB": {"snr": 0},
        "5 ms of delay": {"ahead": 1, "speed_bits": 62},
        "100 ns of jitter": {"timing_jitter": 100},
    }
    for label, changes in harder.items():
        for rival in (REAL_UPLINK, {"codec": "pursuit"}):
            print_against_loop(label, rival, changes | {"trials": 32})


if __name__ == "__main__":
    parts = {part.__name__: part for part in (rivals, antennas, conditions)}
    if len(sys.argv) != 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    parts[sys.argv[1]]()
