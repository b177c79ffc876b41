"""The benchmark's cases for reports: the encoders, and the two ends of the closed loop."""

from functools import partial
from typing import Any

import torch

from torchcsi.benchmark.case import Case, Group
from torchcsi.benchmark.options import Workload
from torchcsi.channels.drawing import draw_channels
from torchcsi.feedback.loop.receiver import loop_report
from torchcsi.feedback.loop.state import LoopState
from torchcsi.feedback.loop.station import LoopStation
from torchcsi.feedback.loop.tuning import TUNING
from torchcsi.feedback.streams import Encoder
from torchcsi.sensing.noise import add_noise
from torchcsi.sensing.operator import PilotOperator
from torchcsi.tensors import seeded

_SLOTS, _RATIO = 12, 1.91 / 2.1


def feedback_groups(workload: Workload, device: torch.device) -> list[Group]:
    """For walking UMa users, from their channels to bits."""
    groups, rng = max(1, workload.slow_trials // 8), seeded(workload.seed)
    options: dict[str, Any] = {"array": "2x8x2", "num_subcarriers": 624, "speed": 3 / 3.6}
    options |= {"slot_seconds": 5e-3, "user_antennas": 4, "user_polarisations": 2}
    users = 4 * groups
    downlink, uplink = draw_channels(
        "uma", users, _SLOTS + 1, generator=rng, carrier_ratio=_RATIO, **options
    )
    soundings = add_noise(uplink[:, :, 0, :, ::4], 1.0, generator=rng).unflatten(0, (groups, 4))
    station = LoopStation("2x8x2", 624, num_groups=groups)

    def encode(codec: str, bits: int | None, rank: int | None, _: int) -> None:
        encoder = Encoder(codec, "2x8x2", 13, bits, rank=rank)
        for slot in downlink[:, :_SLOTS, : rank or 1].to(device).unbind(1):
            encoder.step(slot)

    def track(slots: range) -> torch.Tensor:
        for step in slots:
            slot = _SLOTS - abs(step % (2 * _SLOTS) - _SLOTS)  # back and forth, to save memory
            station.sound(soundings[:, :, slot], torch.arange(0, 624, 4), _RATIO)
            pilots: Any = station.pilots(generator=rng)
            pairs = zip(pilots, downlink[:, slot, 0].split(4), strict=True)
            y = torch.stack([PilotOperator(sent, 1).sample(group) for sent, group in pairs])
            station.step(loop_report(add_noise(y, 0.32, generator=rng)))
        return y

    cold, received, settled = station.state, track(range(_SLOTS)), station.state

    def go_on(state: LoopState, slots: range, _: int) -> None:
        station.state = state
        track(slots)

    jobs: dict[str, Any] = {
        "eType II, 279 bits": partial(encode, "etype2", 279, None),
        "Predictive codec, 279 bits": partial(encode, "predictive", 279, None),
        "eType II, rank 4 with its CQI": partial(encode, "etype2-6", None, 4),
        "Closed loop, the station's first slots": partial(go_on, cold, range(_SLOTS)),
        "Closed loop, the user": lambda _: [loop_report(received) for _ in range(_SLOTS)],
    }
    cases = [Case(label, job, users, _SLOTS) for label, job in jobs.items()]
    period = TUNING.refit_period_with_uplink
    cycle = partial(go_on, settled, range(_SLOTS, _SLOTS + period))
    cases.append(Case("Closed loop, the station with its refits", cycle, users, period))
    return [Group("Reports on UMa 2x8x2", cases)]
