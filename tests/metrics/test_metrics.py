import numpy as np
import pytest
import torch
from scipy import stats

from torchcsi import InputError, nmse_db
from torchcsi.metrics.intervals import by_channel, mean_interval, ratio_interval_db


def test_nmse_sums_before_it_divides():
    truth = torch.tensor([[0j, 0], [3, 4j]]) * 1e-25
    assert nmse_db(truth + torch.tensor([[0.5e-25, 0], [0, 0]]), truth) == pytest.approx(-20)
    with pytest.raises(InputError, match="all zero"):
        nmse_db(truth, 0 * truth)


def test_mean_interval_is_students():
    samples = np.random.default_rng(0).normal(size=9)
    expected = stats.ttest_1samp(samples, 0).confidence_interval()
    assert mean_interval(samples)[1:] == pytest.approx(tuple(expected))


def test_ratio_interval_covers_the_truth_95_times_in_100():
    random = np.random.default_rng(0)
    energy = random.gamma(4, size=(1000, 60))
    found = map(ratio_interval_db, 0.01 * energy * random.gamma(8, 1 / 8, energy.shape), energy)
    assert np.mean([low < -20 < high for _, low, high in found]) == pytest.approx(0.95, abs=0.025)


def test_trials_on_one_channel_count_once():
    assert by_channel([1, 2, 3, 4, 5], 2).tolist() == [9, 6]
