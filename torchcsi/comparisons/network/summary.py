"""From a codec's samples to its row: means, percentiles and paired gains, with 95% intervals.

The UEs of a cell share its power and its slots, and the cells of a site share their propagation.
So the intervals come from a bootstrap that draws whole sites, the same ones for every codec.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import stdtrit

from torchcsi.io.formats.records import Record
from torchcsi.metrics.intervals import Interval
from torchcsi.metrics.summary import Samples
from torchcsi.network.carrier import BANDWIDTH_HZ

EDGE = 0.05  # the share of the UEs that are worse off than the cell-edge UE

_RESAMPLES = 400
_MHZ = BANDWIDTH_HZ / 1e6


class SiteBootstrap:
    """Resamples the `num_groups` groups, such as sites, with replacement.

    A statistic is kept as an array: its value on the data, then its values on the resamples.
    """

    def __init__(self, num_groups: int) -> None:
        self._num_groups = num_groups
        chances = np.full(num_groups, 1 / num_groups)
        drawn = np.random.default_rng(0).multinomial(num_groups, chances, _RESAMPLES)
        self._counts = np.concatenate([np.ones((1, num_groups), dtype=int), drawn])

    def mean(
        self, groups: list[float], values: list[float], weights: list[float] | None = None
    ) -> np.ndarray:
        """Σ values / Σ weights; the weights are 1 by default."""
        counts = self._counts[:, np.asarray(groups, dtype=int)]
        total = counts.sum(1) if weights is None else counts @ np.asarray(weights)
        return _ratio(counts @ np.asarray(values), total)

    def percentile(self, groups: list[float], values: list[float], share: float) -> np.ndarray:
        """The value that this `share` of the values lie below."""
        data = np.asarray(values)
        resamples = (data.repeat(counts) for counts in self._counts[:, np.asarray(groups, int)])
        return np.array([np.quantile(x, share) if len(x) else math.nan for x in resamples])

    def interval(self, statistic: np.ndarray) -> Interval:
        """Student's interval with the bootstrap's standard error.

        The resamples' own percentiles would be far too narrow for a few groups.
        """
        value = float(statistic[0])
        resampled = statistic[1:][np.isfinite(statistic[1:])]
        groups = self._num_groups
        error = resampled.std() * math.sqrt(groups / (groups - 1))
        half_width = float(stdtrit(groups - 1, 0.975) * error)
        return Interval(value, value - half_width, value + half_width)


def summarise(samples: Samples, rival: Samples | None, period_ms: int) -> Record:
    """The columns of one row. Those that cannot be had, such as a gain over zero, are left out."""
    bootstrap = SiteBootstrap(len(set(samples["cell_group"])))
    own = _statistics(samples, bootstrap)
    is_ftp = "unfinished" in samples
    columns: Record = {"trials": len(samples["throughput"])}
    columns["feedback_bits"] = round(float(np.mean(samples["bits"])))
    columns["kbit_per_s"] = columns["feedback_bits"] / period_ms
    columns["mean_rank"] = float(np.mean(samples["rank"]))
    if is_ftp:
        columns["unfinished_files"] = int(sum(samples["unfinished"]))

    def add(name: str, statistic: np.ndarray, least: float | None) -> None:
        if np.isfinite(statistic[0]):
            columns[name] = list(bootstrap.interval(statistic).within(least, None))

    for name, statistic in own.items():
        add(name, statistic, least=0)
    if rival is not None:
        other = _statistics(rival, bootstrap)
        add("sgcs_gap", own["sgcs"] - other["sgcs"], least=None)
        gains = {"upt_gain": "upt_mbps"} if is_ftp else {"cell_gain": "cell_mbps"}
        for name, of in (gains | {"edge_gain": "edge_mbps"}).items():
            add(name, 100 * (_ratio(own[of], other[of]) - 1), least=-100)
    return columns


def _statistics(samples: Samples, bootstrap: SiteBootstrap) -> dict[str, np.ndarray]:
    over_ues: Callable[..., np.ndarray] = partial(bootstrap.mean, samples["ue_group"])
    over_cells: Callable[..., np.ndarray] = partial(bootstrap.mean, samples["cell_group"])
    cell = over_cells(samples["cell_throughput"])
    edge = bootstrap.percentile(samples["flow_group"], samples["throughput"], EDGE)
    found = {
        "sgcs": over_ues(samples["sgcs"]),
        "cell_efficiency": cell / _MHZ,
        "edge_efficiency": edge / _MHZ,
        "block_errors": over_cells(samples["first_errors"], samples["first_transmissions"]),
        "cell_mbps": cell,
        "edge_mbps": edge,
        "utilisation": over_cells(samples["busy"]),
        "layers": over_cells(samples["layers"], samples["busy"]),
    }
    if "unfinished" in samples:
        found["upt_mbps"] = bootstrap.mean(samples["flow_group"], samples["throughput"])
    layer = 1
    while f"sgcs_sum_{layer}" in samples:
        total = samples[f"sgcs_sum_{layer}"]
        found[f"sgcs_layer{layer}"] = over_ues(total, samples[f"sgcs_count_{layer}"])
        layer += 1
    return found


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """NaN where there is nothing `below`."""
    return np.divide(above, below, out=np.full(len(above), math.nan), where=below > 0)
