"""Options from Python and from the command line: types, choices and former names."""

from pathlib import Path

import numpy as np
import pytest
import torch

import torchcsi as tc
from torchcsi.commands.main import COMMANDS, parse_flags
from torchcsi.comparisons.estimators.plan import RECORDS
from torchcsi.options import RENAMED, field_names, records_of


def options_of(**keywords):
    records = records_of(RECORDS, keywords)
    return {name: value for record in records for name, value in vars(record).items()}


@pytest.mark.parametrize(
    ("name", "value", "said"),
    [
        ("snr_definition", "papers", "one of 'per-pilot', 'paper'"),
        ("link", "down", "'downlink'"),
        ("speed", "fast", "a number"),
        ("speed", None, "a number"),
        ("speed", [3, 30], "a number"),
        ("trials", 2.5, "a whole number"),
        ("trials", float("nan"), "a whole number"),
        ("fresh_pilots", "no", "True or False"),
        ("guard", (1, 2, 3), "2 values"),
        ("metrics", [3], "text"),
        ("pilots", 7, "a path"),
        ("axes", ["batch", "tap"], "text"),
    ],
)
def test_a_wrong_choice_or_type_is_refused_by_name(name, value, said):
    with pytest.raises(tc.InputError, match=f"^{name} must be .*{said}"):
        options_of(**{name: value})


@pytest.mark.parametrize(
    ("name", "value", "taken"),
    [
        ("trials", np.int64(8), 8),
        ("trials", 8.0, 8),
        ("speed", torch.tensor(0.5), 0.5),
        ("fresh_pilots", np.True_, True),
        ("guard", np.array([1, 2]), (1, 2)),
        ("metrics", "sgcs", ("sgcs",)),
        ("pilots", "design.npz", Path("design.npz")),
    ],
)
def test_values_as_programs_hold_them_are_taken(name, value, taken):
    found = options_of(**{name: value})[name]
    assert found == taken
    assert type(found) is type(taken)


def test_a_renamed_option_answers_to_both_names(monkeypatch, tmp_path, run):
    monkeypatch.setitem(RENAMED, "drops", "trials")
    monkeypatch.setitem(RENAMED, "foresee", "predict")
    (tmp_path / "old.yaml").write_text("drops: 5\nforesee: no\n")
    from_file = f"--config {tmp_path / 'old.yaml'}"
    for words in ("--drops 5 --no-foresee", "--drops=5 --no-predict", from_file):
        flags = parse_flags("nmse", words.split())
        assert (flags.trials, flags.predict) == (5, False)
    assert options_of(drops=5)["trials"] == 5
    with pytest.raises(tc.InputError, match="both of its names"):
        options_of(drops=5, trials=6)
    assert "--drops." in run("nmse", "--help").out


def test_every_former_name_leads_to_a_flag():
    assert set(RENAMED.values()) <= set(field_names(*COMMANDS.values()))
