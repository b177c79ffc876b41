"""The link abstraction's tables against Sionna's own blocks."""

import pytest
import torch

from torchcsi.feedback.bler import NUM_MCS, mcs_table

sionna_sys = pytest.importorskip("sionna.sys")


def test_effective_sinr_and_error_rate_are_sionnas():
    generator = torch.Generator().manual_seed(0)
    table = mcs_table()
    mcs = torch.arange(5, 25).repeat(10)
    level_db = table.thresholds_db(6000, 0.1)[mcs] + torch.randn(200, generator=generator)
    sinr = 10 ** ((level_db[:, None] + torch.randn(200, 12, generator=generator)) / 10)

    effective = table.effective_sinr(sinr, torch.ones(200, 12, dtype=torch.bool), mcs)
    expected = sionna_sys.EESM()(sinr.T[None, :, :, None], mcs.int(), 2)
    torch.testing.assert_close(effective, expected, rtol=1e-4, atol=0)

    found = table.block_error_rate(effective, mcs, 6000 * table.efficiency[mcs])
    elements = torch.full((200,), 6000)
    outputs = sionna_sys.PHYAbstraction()(
        mcs.int(), sinr_eff=effective, num_allocated_re=elements, mcs_table_index=2, mcs_category=1
    )
    assert 0.2 < found.mean() < 0.8
    assert (found - outputs[3]).abs().mean() < 0.01


def test_every_mcs_has_a_threshold_a_little_above_shannons_limit():
    table = mcs_table()
    gap_db = table.thresholds_db(6000, 0.1) - 10 * (2**table.efficiency - 1).log10()
    assert gap_db.min() > 0.5 and gap_db.max() < 4
    every = torch.arange(NUM_MCS)
    bits = torch.tensor(1e6)
    assert table.block_error_rate(torch.tensor(1e6), every, bits).max() == 0
    assert table.block_error_rate(torch.tensor(0.0), every, bits).min() == 1
