"""A user's plain function from directions to directions, in a codec's place."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchcsi.feedback.codec import checked_directions
from torchcsi.link.receiver import MeasurementSource, Occasion
from torchcsi.link.signals import Measurement


class ThroughFunction:
    """The UEs' measurements after `function(directions [B, reports, S, M], bits)`.

    Such a function takes all the reports at once, so it runs before the simulator does. Nothing
    holds it to its `bits`, which is why its label says "bits not counted".
    """

    def __init__(
        self,
        source: MeasurementSource,
        occasions: list[Occasion],
        function: Callable[[Tensor, int], Tensor],
        bits: int,
        name: str,
    ) -> None:
        measurements = [source.at(occasion) for occasion in occasions]
        directions = torch.stack([one.layers[:, 0, 0] for one in measurements], 1)
        returned = checked_directions(function(directions, bits), directions.shape, name)
        self._measurements = {
            occasion: replace(measurement, layers=direction[:, None, None])
            for occasion, measurement, direction in zip(
                occasions, measurements, returned.unbind(1), strict=True
            )
        }

    def at(self, occasion: Occasion) -> Measurement:
        return self._measurements[occasion]
