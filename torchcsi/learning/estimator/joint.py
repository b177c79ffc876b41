"""Pilots that are learned together with the estimator: where they start, and what they gain."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchcsi.estimators.learned.estimator import LearnedEstimator
from torchcsi.feedback.echo.overhead import pilot_count
from torchcsi.io.formats.records import plain, versions, write_csv, write_json
from torchcsi.learning.estimator.module import STREAM, Curriculum, EstimatorLearner
from torchcsi.learning.splits import TEST, TRAIN, VALIDATION, part_of
from torchcsi.metrics.intervals import ratio_interval_db
from torchcsi.reports.tables import table
from torchcsi.sensing.pattern import LearnablePilots
from torchcsi.sensing.pilots import Pilots, random_pilots
from torchcsi.tensors import energy, seeded

_COVARIANCE_CHANNELS = 256  # more give truer eigenbeams, and take longer to draw
_RANK_SHARES = (1.0, 0.75, 0.5, 0.375)  # of the antennas, tried as the number of eigenbeams


def _pattern(curriculum: Curriculum, beams: Tensor, number: int) -> LearnablePilots:
    """Random mixtures of `beams` [r, M] on random subcarriers."""
    (cell,), options = curriculum.cells, curriculum.options
    return LearnablePilots(
        cell.num_subcarriers,
        pilot_count(options.overheads[0], cell.num_subcarriers, (0, 0)),
        cell.num_antennas,
        generator=seeded(options.seed, STREAM, 1, number),
        symbols="random-phase",
        learn=("symbols",),
        beams=beams,
        nulls=cell.nulls,
    )


@torch.no_grad()
def _best_beams(curriculum: Curriculum, estimator: LearnedEstimator) -> Tensor:
    """As many of the cell's eigenbeams [r, M] as serve the estimator best in validation."""
    (cell,), options = curriculum.cells, curriculum.options
    source, generator = part_of(cell.source, TRAIN), seeded(options.seed, STREAM, 1)
    values = source.draw(0, _COVARIANCE_CHANNELS, 1, generator).values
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
    """Pilots on the cell's best eigenbeams, with symbols to be learned."""
    pattern = _pattern(curriculum, _best_beams(curriculum, estimator), 0)
    pattern.register_buffer("eigenbeams", pattern.mixing.detach().clone())
    return pattern


@torch.no_grad()
def compare_pilots(learner: EstimatorLearner, folder: Path) -> None:
    """Print and write the learned pilots' paired gains. Rivals are drawn anew for each batch."""
    curriculum, learned = learner.curriculum, learner.pattern
    assert learned is not None
    (cell,), options = curriculum.cells, curriculum.options
    beams = torch.view_as_complex(learned.get_buffer("eigenbeams")).cpu()
    sizes = (cell.num_subcarriers, learned.num_pilots, cell.num_antennas)
    rows = []
    for number in range(max(2, -(-options.test_trials // options.batch_size))):
        problem, generator = (
            curriculum.problem(TEST, number),
            seeded(options.seed, STREAM, 2, number),
        )
        problem = learner.transfer_batch_to_device(problem, learner.device, 0)
        designs: dict[str, Pilots] = {
            "Learned": learned()[1],
            "Random": random_pilots(*sizes, generator=generator, nulls=cell.nulls),
            "Balanced": random_pilots(
                *sizes, generator=generator, placement="balanced", nulls=cell.nulls
            ),
            f"On {len(beams)} eigenbeams": _pattern(curriculum, beams, 1 + number)()[1],
        }
        errors = [float(learner.errors(problem, pilots).sum()) for pilots in designs.values()]
        rows.append([float(energy(problem.response, 3)), *errors])
    total, *columns = np.array(rows).T
    found = {
        name: (ratio_interval_db(errors, total), ratio_interval_db(errors, columns[0]))
        for name, errors in zip(designs, columns, strict=True)
    }
    keys = [f"{name}{end}" for name in ("nmse_db", "gain_db") for end in ("", "_low", "_high")]
    results = [
        {"design": name, **dict(zip(keys, (*nmse, *gain), strict=True))}
        for name, (nmse, gain) in found.items()
    ]
    record = {"settings": plain(options), "versions": versions(), "results": results}
    write_json(folder / "comparison.json", record)
    write_csv(folder / "comparison.csv", results)
    cells = [[name, nmse.text(2), gain.text(2)] for name, (nmse, gain) in found.items()]
    header = ["pilots", "NMSE (dB)", "paired gain of the learned ones (dB)"]
    print(table("The trained estimator on unseen channels, with 95% intervals", header, cells))
