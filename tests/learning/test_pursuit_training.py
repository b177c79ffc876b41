"""Training the pursuit codec: its episodes, its loop and the weights that it writes."""

from dataclasses import replace

import pytest
import torch

import torchcsi as tc
from torchcsi.channels.array import as_array
from torchcsi.checks import InputError
from torchcsi.feedback.pursuit.network import PursuitNetwork
from torchcsi.feedback.pursuit.weights import SHIPPED, load_weights
from torchcsi.learning.fit import Run
from torchcsi.learning.pursuit import mix
from torchcsi.learning.pursuit.lanes import Lanes, TrainingReport
from torchcsi.learning.pursuit.module import PursuitLearner
from torchcsi.learning.pursuit.options import PursuitOptions
from torchcsi.learning.pursuit.train import train_pursuit
from torchcsi.tensors import complex_normal, seeded

SMALL = PursuitOptions(
    steps=3,
    batch_size=2,
    validation_trials=1,
    array="1x4x2",
    subbands=4,
    most_bits=44,
    kinds=("sparse",),
)


def small_mix(*kinds):
    array = as_array("1x4x2")
    return mix.Mix((0,), num_ues=4, array=array, subbands=4, bits=(40, 44), kinds=kinds)


def test_the_quick_eigenvectors_are_those_that_a_ue_reports():
    response = complex_normal((3, 2, 4, 8, 16), seeded(0))
    quick = mix.quick_layers(response, 4, 3)
    assert tc.sgcs(quick, tc.subband_directions(response, 4, rank=3)).min() > 0.999


@pytest.mark.parametrize("kind", ["dense-urban", "umi", "sparse"])
def test_an_episode_depends_on_its_generator_alone(kind):
    if kind != "sparse":
        pytest.importorskip("sionna")
    source = small_mix(kind)
    first, other, again = (source.episode(2, 3, seeded(seed)) for seed in (1, 2, 1))
    assert torch.equal(first.layers, again.layers)
    assert not torch.equal(first.layers, other.layers)
    assert torch.allclose(first.layers.norm(dim=-1), torch.ones(()))


def test_a_lane_gives_its_episode_slot_by_slot_also_after_a_resume():
    lanes = Lanes(small_mix("sparse"), (1, 7), seed=0, users=2, processes=1)
    steps = [1, 3, 5]
    reports = [lanes.report(step) for step in steps]
    assert len({(report.lane, report.episode) for report in reports}) == 1
    assert not torch.equal(reports[0].layers[:, 0], reports[1].layers[:, 0])
    resumed = Lanes(small_mix("sparse"), (1, 7), seed=0, users=2, processes=1)
    assert torch.equal(resumed.report(steps[2]).layers, reports[2].layers)


def test_gradient_steps_raise_the_sgcs_of_first_and_later_reports():
    layers = small_mix("sparse").episode(8, 2, seeded(3)).layers[:, :, :1]
    array = f"1x{layers.shape[-1]}x1"
    network = PursuitNetwork()
    network.initialise(seeded(0))
    learner = PursuitLearner(network, SMALL)
    optimizer = torch.optim.Adam(network.parameters(), 5e-3)
    scores = []
    for _ in range(12):
        lanes = {}
        reports = [TrainingReport(0, 0, array, 40, slot) for slot in layers.unbind(1)]
        losses = [learner.code(report, lanes)[0] for report in reports]
        optimizer.zero_grad()
        sum(each.loss for each in losses).backward()
        optimizer.step()
        scores.append(torch.stack([each.sgcs for each in losses]))
    assert (scores[-1] > scores[0] + 0.01).all()


def test_training_from_given_weights_writes_new_ones_that_name_their_origin(tmp_path):
    run = Run(tmp_path, "cpu", None, {"trains": "pursuit"}, "the command")
    path = train_pursuit(SMALL, SHIPPED, run)
    trained = load_weights(path)
    shipped = load_weights()
    assert trained.identifier != shipped.identifier
    assert (trained.network.later.words - shipped.network.later.words).abs().max() < 0.01
    assert trained.metadata["command"] == "the command"
    assert trained.metadata["started_from"] == shipped.metadata
    assert tc.Encoder("pursuit", "1x4x2", 4, 40, weights=path).weights_id == trained.identifier


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"least_bits": 20}, "least_bits"),
        ({"least_bits": 50}, "more than most_bits"),
        ({"episode_slots": (4, 0)}, "episode_slots"),
        ({"kinds": ()}, "at least one kind"),
        ({"precision": "64-true"}, "single precision"),
        ({"array": "16x16x2"}, "ports"),
    ],
)
def test_options_that_cannot_work_are_refused_before_training(tmp_path, change, complaint):
    with pytest.raises(InputError, match=complaint):
        train_pursuit(replace(SMALL, **change), None, Run(tmp_path, "cpu", None, {}, ""))
    assert not list(tmp_path.iterdir())
