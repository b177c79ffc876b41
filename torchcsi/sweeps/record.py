"""A finished sweep as the record that its JSON file holds."""

from torchcsi.checks import require
from torchcsi.io.formats.records import Record, plain, versions
from torchcsi.sweeps.plan import Plan
from torchcsi.sweeps.study import Samples
from torchcsi.sweeps.trials import PERFECT, draw_channels
from torchcsi.tensors import energy


def sweep_record(
    plan: Plan, samples: list[dict[str, Samples]], settings: Record, device: str
) -> Record:
    """`samples` are those of each point; `settings` are kept as they are."""
    methods = {m.name: {"label": m.label, "scheme": m.scheme} for m in plan.methods}
    if plan.metric == "rate":
        methods[PERFECT] = {"label": "Perfect CSIT (oracle)", "scheme": "joint"}
    for point in samples[:1]:
        require(any(point[plan.methods[0].name]["energy"]), "all the channels scored are zero")
    one = [plan.scores_one_slot(method) for method in plan.methods]
    return {
        "command": plan.metric,
        "description": plan.cell.description,
        "settings": plain(settings),
        "notes": list(plan.cell.notes),
        "seed": plan.sampling.seed,
        "versions": versions(),
        "device": device,
        "num_subcarriers": plan.cell.num_subcarriers,
        "num_channels": plan.cell.source.size,
        "block_trials": plan.block_trials,
        "slots": plan.num_slots,
        "scored_slots": "one"
        if all(one)
        else "all (one for CoSaMP and OMP)"
        if any(one)
        else "all",
        "methods": methods,
        "curves": {key: list(map(plan.points.index, curve)) for key, curve in plan.curves.items()},
        "points": [
            {**point._asdict(), "samples": found}
            for point, found in zip(plan.points, samples, strict=True)
        ],
    }


def snapshot(plan: Plan) -> dict[str, list[float]]:
    """Tap magnitudes on the first antenna, for the trial whose change is the median one."""
    channels = draw_channels(plan, 0).channels
    previous, current = channels.taps(plan.cell.num_taps)[:, :2].unbind(1)
    trial = energy(current - previous, 2).argsort()[len(current) // 2]
    taps = {"previous": previous, "current": current, "differential": current - previous}
    return {name: values[trial, 0].abs().tolist() for name, values in taps.items()}
