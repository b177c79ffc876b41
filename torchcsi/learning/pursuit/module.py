"""The LightningModule that trains the pursuit codec.

Each step codes one report from the memory that the codec's own earlier reports left. No gradient
passes through that memory.
"""

from typing import NamedTuple

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from torchcsi.channels.array import as_array
from torchcsi.feedback.pursuit.geometry import Geometry
from torchcsi.feedback.pursuit.memory import PursuitState, starting_state
from torchcsi.feedback.pursuit.network import PursuitNetwork
from torchcsi.feedback.pursuit.pickers import Effort, Searching
from torchcsi.feedback.pursuit.pursuit import Pursuit
from torchcsi.io.formats.records import plain
from torchcsi.learning.pursuit.lanes import TrainingReport
from torchcsi.learning.pursuit.loss import LayerLoss, layer_loss
from torchcsi.learning.pursuit.options import PursuitOptions

# The loss needs a single survivor.
_FIRST_EFFORT = Effort(survivors=1, paths=2)
_LATER_EFFORT = Effort(survivors=1, paths=4)

_MOST_LAYERS = 4
_WARM_UP = 40  # steps
_DECAYING_SHARE = 0.7  # of the steps, over which the learning rate falls linearly
_MOST_GRADIENT = 1.0  # its norm, for the layers of each network
_WRITE_EVERY = 20  # steps


class _Progress(NamedTuple):
    """How far an episode has come: the memory, and the highest rank reported so far."""

    episode: int
    state: PursuitState
    known_layers: int


class PursuitLearner(LightningModule):
    """Lowers `layer_loss` over the reports of the mix.

    The episodes' memories are not in a checkpoint. After a resume, those that were under way go on
    with a first report.
    """

    def __init__(self, network: PursuitNetwork, options: PursuitOptions) -> None:
        super().__init__()
        self.network = network
        self.options = options
        self._lanes: dict[int, _Progress] = {}
        self._scores: list[Tensor] = []

    def code(self, report: TrainingReport, lanes: dict[int, _Progress]) -> list[LayerLoss]:
        """Each layer's loss. The memory in the report's lane moves on by one report."""
        users, rank, subbands, _ = report.layers.shape
        geometry = Geometry(as_array(report.array), subbands, exact=False).to(self.device)
        progress = lanes.get(report.lane)
        if progress is None or progress.episode != report.episode:
            progress = _Progress(report.episode, starting_state(geometry, users, _MOST_LAYERS), 0)

        pickers = []
        for layer, direction in enumerate(report.layers.unbind(1)):
            effort = _LATER_EFFORT if layer < progress.known_layers else _FIRST_EFFORT
            pickers.append(Searching(geometry, effort, direction))
        pursuit = Pursuit(self.network, geometry, report.bits)
        coded, state = pursuit.run(progress.state, progress.known_layers, pickers)
        lanes[report.lane] = _Progress(report.episode, state, max(progress.known_layers, rank))
        return [layer_loss(x, picker.target) for x, picker in zip(coded, pickers, strict=True)]

    def training_step(self, report: TrainingReport, batch_idx: int) -> Tensor:
        losses = self.code(report, self._lanes)
        loss = torch.stack([each.loss for each in losses]).mean()
        if self.global_step % _WRITE_EVERY == 0:
            self._write({"train/loss": float(loss.detach())})
        if self.trainer.world_size > 1:
            # A report uses only one of the two networks, but DDP waits for every gradient.
            loss = loss + 0 * sum(parameter.sum() for parameter in self.parameters())
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        groups = []
        for network in (self.network.first, self.network.later):
            tables = [network.words, network.gains, network.sharpness]
            layers = [parameter for layer in network.children() for parameter in layer.parameters()]
            groups += [{"params": tables}, {"params": layers}]
        return torch.optim.Adam(groups, betas=(0.9, 0.99), fused=True)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        left = 1 - self.global_step / self.options.steps
        share = min((self.global_step + 1) / _WARM_UP, 1.0, left / _DECAYING_SHARE)
        for group in optimizer.param_groups:
            group["lr"] = self.options.learning_rate * share
            if not torch.nn.utils.clip_grad_norm_(group["params"], _MOST_GRADIENT).isfinite():
                optimizer.zero_grad()

    def validation_step(self, reports: list[TrainingReport], batch_idx: int) -> None:
        lanes: dict[int, _Progress] = {}
        by_slot = []
        for report in reports:
            by_slot.append(torch.stack([each.sgcs for each in self.code(report, lanes)]).mean())
        self._scores.append(torch.stack([by_slot[0], by_slot[-1]]))

    def on_validation_epoch_end(self) -> None:
        first, last = torch.stack(self._scores).mean(0).tolist()
        self._scores.clear()
        if self.global_step == 0 and self.logger is not None:
            self.logger.log_hyperparams(plain(self.options))
        if self.global_step == 0 or not self.trainer.sanity_checking:
            self.log_dict({"first_sgcs": first, "later_sgcs": last}, prog_bar=True, logger=False)
            self._write({"validation/first_sgcs": first, "validation/later_sgcs": last})

    def _write(self, values: dict[str, float]) -> None:
        assert self.logger is not None
        self.logger.log_metrics(values, self.global_step)
