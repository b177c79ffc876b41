import numpy as np
import pytest
import torch
from scipy import stats

from torchcsi import InputError, nmse_db, sgcs, sum_rate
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


def test_sgcs_is_the_squared_cosine_averaged_over_subbands():
    truth = torch.tensor([[1, 0j], [0, 2j], [1, 0]])
    direction = torch.tensor([[3j, 4], [1, 1], [0, 0]]) * 1e-20
    assert sgcs(direction, truth) == pytest.approx((0.36 + 0.5 + 0) / 3)


def test_a_user_with_two_antennas_gets_the_rate_of_the_mmse_receiver():
    random = np.random.default_rng(0)
    known, real = (random.normal(size=(*x, 2)) @ [1, 1j] for x in ((3, 6), (3, 2, 6)))
    beams = np.linalg.solve(known.conj().T @ known + 0.3 * np.eye(6), known.conj().T)
    heard = real @ (beams / np.linalg.norm(beams, axis=0))
    errors = [np.linalg.inv(np.eye(3) + e.conj().T @ e / 0.3)[u, u] for u, e in enumerate(heard)]
    found = sum_rate(torch.tensor(known[..., None]), torch.tensor(real[..., None]), 10)
    assert found == pytest.approx(-np.log2(np.real(errors)).sum())
