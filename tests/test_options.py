"""Options from Python and from the command line: types, choices and former names."""

import random
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from problems import plane_waves, rng

import torchcsi as tc
from torchcsi.commands.main import COMMANDS, parse_flags
from torchcsi.comparisons.estimators.plan import RECORDS
from torchcsi.options import RENAMED, field_names, records_of
from torchcsi.unused import NoEffectWarning, UnusedOptions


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


SMALL = {"num_subcarriers": 32, "num_antennas": 2, "num_taps": 4, "trials": 3, "slots": 1}
CODECS = {"array": "1x4x2", "subbands": 4, "bits": 62, "echo_overheads": [], "trials": 4}
WAVES = plane_waves(4, 2, 8, 48)


def sweep(channel="paper", **options):
    sizes = SMALL if isinstance(channel, str) else {"trials": 3}
    return tc.sweep(channel, "ls", **sizes | options)


def compare_codecs(**options):
    return tc.compare_codecs(WAVES, "type1", **CODECS | options)


@pytest.mark.parametrize(
    ("call", "options"),
    [
        (sweep, {"figures": ["overheads"]}),
        (sweep, {"metric": "rates"}),
        (sweep, {"snr": "20"}),
        (sweep, {"bits": [2.5]}),
        (sweep, {"restart": "no"}),
        (sweep, {"processes": "2"}),
        (compare_codecs, {"user_channel": "csirs"}),
        (compare_codecs, {"loss": "none"}),
    ],
)
def test_a_call_refuses_its_own_arguments_by_name(call, options):
    with pytest.raises(tc.InputError, match=f"^{next(iter(options))} must be"):
        call(**options)


@pytest.mark.parametrize(
    ("call", "name", "options"),
    [
        (sweep, "speed", {"speed": 30}),
        (sweep, "period", {"period": 2}),
        (sweep, "snr", {"snr": 5, "snrs": [10]}),
        (sweep, "overhead", {"overhead": 0.5, "overheads": [0.3]}),
        (sweep, "target", {"target": -10, "snrs": [10]}),
        (sweep, "bits", {"bits": [4], "metric": "rate", "overheads": [0.5]}),
        (sweep, "subcarrier_order", {"channel": WAVES, "subcarrier_order": "fft"}),
        (sweep, "num_subcarriers", {"channel": WAVES, "num_subcarriers": 64}),
        (compare_codecs, "speeds", {"speeds": [30]}),
        (compare_codecs, "uplink", {"uplink": WAVES}),
        (compare_codecs, "sounding_snr", {"sounding_snr": 10}),
        (compare_codecs, "csi_rs_density", {"csi_rs_density": 0.5, "user_channel": "noisy"}),
    ],
)
def test_an_option_without_effect_warns_at_the_callers_line(call, name, options):
    with pytest.warns(UserWarning, match="no effect") as caught:
        assert call(**options).rows()
    assert [str(x.message).split()[0] for x in caught] == [name]
    assert caught[0].filename == __file__


def test_a_script_whose_name_begins_like_the_packages_is_still_the_caller():
    script = f"{Path(tc.__file__).parent}_study.py"
    call = compile("unused.unless(False, 'speed', 'advice')", script, "exec")
    with pytest.warns(NoEffectWarning) as caught:
        exec(call, {"unused": UnusedOptions({"speed": 1}, {})})
    assert caught[0].filename == script


def test_calls_with_effective_options_neither_warn_nor_touch_a_global_generator():
    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    before = states()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        sweep(snrs=[5, 10], overhead=0.5, doppler_hz=30)
        sweep(snr=5, target=-3)
        sweep(metric="rate", snr=5, users=2, overheads=0.5)
        tc.sweep(WAVES, ["learned", "auto"], snrs=20, trials=1, slots=1)
        tc.sweep("paper", "gmm", snrs=20, **SMALL)
        compare_codecs(snr=5, slot_seconds=1e-3)
        tc.LearnedEstimator(generator=rng())
        tc.UnrolledSCoSaMP(2)
    assert states() == before


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("refit", lambda: tc.SCoSaMP(refit="no")),
        ("backend", lambda: tc.SCoSaMP(backend="quick")),
        ("generator", lambda: tc.random_pilots(8, 4, 2, generator=7)),
        ("num_pilots", lambda: tc.random_pilots(8, 0.4 * 8, 2, generator=rng())),
        ("snr_db", lambda: tc.noise_variance("20", 1, 1)),
        ("subband_cqi", lambda: tc.Encoder("type1", "1x4x2", 4, rank=1, subband_cqi="False")),
        ("doppler_hz", lambda: tc.MarkovChannel(doppler_hz="fast")),
    ],
)
def test_public_calls_refuse_a_mistaken_argument_by_name(name, call):
    with pytest.raises(tc.InputError, match=f"^{name} must be"):
        call()


def test_a_whole_number_too_large_for_a_float_is_refused_by_its_range():
    with pytest.raises(tc.InputError, match="rows"):
        tc.AntennaArray(-(10**400), 1)


def test_public_calls_still_take_whole_floats_and_tensors():
    assert tc.SCoSaMP(max_iterations=1e2, refit=0).max_iterations == 100
    assert tc.noise_variance(torch.tensor(10.0), 2, 1) == pytest.approx(0.2)
