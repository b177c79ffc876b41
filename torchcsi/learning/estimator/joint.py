"""Pilots that are learned together with the estimator: where they start, and what they gain."""

from pathlib import Path

import torch
from torch import Tensor

from torchcsi.comparisons.estimators.method import EstimatorMethod, Setup
from torchcsi.comparisons.estimators.options import LinkOptions, MethodOptions
from torchcsi.comparisons.plan import Point
from torchcsi.datasets.splits import TRAIN, VALIDATION, part_of
from torchcsi.estimators.learned.estimator import LearnedEstimator
from torchcsi.feedback.echo.overhead import pilot_count
from torchcsi.io.formats.design import Design
from torchcsi.learning.comparison import DRAWS, compare_designs
from torchcsi.learning.estimator.module import STREAM, Curriculum, EstimatorLearner
from torchcsi.sensing.pattern import LearnablePilots
from torchcsi.sensing.pilots import Placement, random_pilots
from torchcsi.tensors import seeded

_COVARIANCE_CHANNELS = 256  # more give truer eigenbeams, and take longer to draw
_RANK_SHARES = (1.0, 0.75, 0.5, 0.375)  # of the antennas, tried as the number of eigenbeams


def _pattern(curriculum: Curriculum, beams: Tensor, number: int) -> LearnablePilots:
    """Random mixtures of `beams` [r, M] on random subcarriers."""
    (scenario,), options = curriculum.scenarios, curriculum.options
    return LearnablePilots(
        scenario.num_subcarriers,
        pilot_count(options.overheads[0], scenario.num_subcarriers, (0, 0)),
        scenario.num_antennas,
        generator=seeded(options.seed, STREAM, 1, number),
        symbols="random-phase",
        learn=("symbols",),
        beams=beams,
        nulls=scenario.nulls,
    )


@torch.no_grad()
def _best_beams(curriculum: Curriculum, estimator: LearnedEstimator) -> Tensor:
    """As many of the scenario's eigenbeams [r, M] as serve the estimator best in validation."""
    (scenario,), options = curriculum.scenarios, curriculum.options
    source, generator = part_of(scenario, TRAIN), seeded(options.seed, STREAM, 1)
    values = source.draw_antennas(0, _COVARIANCE_CHANNELS, 1, generator).values
    covariance = (values @ values.mH).sum((0, 1)).to(torch.complex128)
    beams = torch.linalg.eigh(covariance).eigenvectors.flip(1).mH.resolve_conj()
    judge = EstimatorLearner(curriculum, estimator, None)
    count = -(-options.validation_trials // options.batch_size)
    problems = [curriculum.problem(VALIDATION, number) for number in range(count)]

    def error(chosen: Tensor) -> float:
        pilots = _pattern(curriculum, chosen, 0)()[1]
        return sum(float(judge.errors(problem, pilots).sum()) for problem in problems)

    return min((beams[: max(1, round(share * len(beams)))] for share in _RANK_SHARES), key=error)


def starting_pattern(curriculum: Curriculum, estimator: LearnedEstimator) -> LearnablePilots:
    """Pilots on the scenario's best eigenbeams, with symbols to be learned."""
    pattern = _pattern(curriculum, _best_beams(curriculum, estimator), 0)
    pattern.register_buffer("eigenbeams", pattern.mixing.detach().clone())
    return pattern


@torch.no_grad()
def compare_pilots(learner: EstimatorLearner, weights: Path) -> None:
    """Print the learned pilots' paired gains under the saved `weights`, and write them beside."""
    curriculum, learned = learner.curriculum, learner.pattern
    assert learned is not None
    (scenario,), options = curriculum.scenarios, curriculum.options
    beams = torch.view_as_complex(learned.get_buffer("eigenbeams")).cpu()
    sizes = (scenario.num_subcarriers, learned.num_pilots, scenario.num_antennas)

    def random(placement: Placement, number: int) -> Design:
        generator = seeded(options.seed, STREAM, 2, number)
        return Design(
            random_pilots(*sizes, generator=generator, placement=placement, nulls=scenario.nulls)
        )

    draws = range(DRAWS)
    designs = {
        "Learned": [Design(learned()[1])],
        "Random": [random("random", n) for n in draws],
        "Balanced": [random("balanced", n) for n in draws],
        f"On {len(beams)} eigenbeams": [
            Design(_pattern(curriculum, beams, 1 + n)()[1]) for n in draws
        ],
    }
    setup = Setup(LinkOptions(), MethodOptions(users=1, weights=weights))
    method, point = (
        EstimatorMethod("learned", "joint", setup),
        Point(options.snrs[0], options.overheads[0]),
    )
    compare_designs(scenario, method, designs, [point], options, weights.parent, learner.device)
