"""The LightningModule that trains a codec through its `forward`, for the highest SGCS."""

import math
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from torchcsi.checks import require
from torchcsi.feedback.state import on_device
from torchcsi.learning.codec.options import CodecOptions
from torchcsi.metrics.sgcs import sgcs
from torchcsi.tensors import seeded

_WARM_UP = 0.05  # the share of the steps over which the learning rate rises
_LARGEST_GRADIENT = 1.0  # its norm; a codec with memory can otherwise diverge
_DROPOUT_STREAM = 11


class CodecLearner(LightningModule):
    """Runs the codec over each UE's slots from a cold start. The gradient passes through time."""

    def __init__(self, codec: Any, options: CodecOptions) -> None:
        super().__init__()
        self.codec = codec
        self.options = options
        self._validation_scores: list[Tensor] = []

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters())

    def training_step(self, eigenvectors: Tensor, batch_idx: int) -> Tensor:
        # Layers such as dropout draw from the global generator, which `fit` has forked. Seeding it
        # by the step makes a resumed run equal an unbroken one.
        address = (self.options.seed, _DROPOUT_STREAM, self.global_step, self.global_rank)
        torch.default_generator.set_state(seeded(*address).get_state())
        scores, own_loss = self._run(eigenvectors)
        require(
            scores.requires_grad,
            f"{type(self.codec).__name__}.forward has no gradient; round with a ScalarQuantiser or "
            "a VectorQuantiser, which pass one through",
        )
        self.log("train/sgcs", scores.mean(), prog_bar=True, batch_size=len(eigenvectors))
        # DDP wants a gradient for every parameter, also for one that `forward` does not use.
        untouched = 0 * sum(parameter.flatten()[0].real for parameter in self.parameters())
        return 1 - scores.mean() + own_loss + untouched

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """A linear rise of the learning rate, and then half a cosine down to zero."""
        progress = (self.global_step + 0.5) / self.options.steps
        share = min(progress / _WARM_UP, 0.5 + 0.5 * math.cos(math.pi * progress))
        for group in optimizer.param_groups:
            group["lr"] = share * self.options.learning_rate
        norm = torch.nn.utils.clip_grad_norm_(self.parameters(), _LARGEST_GRADIENT)
        require(norm.isfinite(), "the training diverged; lower --learning-rate")
        self.log("train/gradient_norm", norm)

    def validation_step(self, eigenvectors: Tensor, batch_idx: int) -> None:
        scores, _ = self._run(eigenvectors)
        self._validation_scores.append(scores)

    def on_validation_epoch_end(self) -> None:
        score = torch.cat(self._validation_scores).mean()
        self._validation_scores.clear()
        self.log("validation/sgcs", score, prog_bar=True)

    def _run(self, eigenvectors: Tensor) -> tuple[Tensor, Tensor]:
        """The SGCS of each layer in each slot that has a signal, and the codec's own loss.

        `eigenvectors` is [B UEs, T slots, V layers, S subbands, M ports].
        """
        by_slot = eigenvectors.movedim(1, 0)
        if not self.codec.joint_layers:
            by_slot = by_slot.flatten(1, 2)  # each layer is coded as if it were a UE of its own
        state = on_device(self.codec.start(by_slot.shape[1]), self.device)
        scores = []
        own_loss = torch.zeros((), device=self.device)
        for direction in by_slot:
            returned = self.codec(direction, state)
            require(
                isinstance(returned, tuple) and len(returned) in (2, 3),
                f"{type(self.codec).__name__}.forward must return (directions, state), and may add "
                "a loss of its own as a third",
            )
            decoded, state, *losses = returned
            has_signal = direction.flatten(-2).any(-1)
            scores.append(sgcs(decoded, direction)[has_signal])
            own_loss = own_loss + sum(losses) / len(by_slot)
        return torch.cat(scores), own_loss
