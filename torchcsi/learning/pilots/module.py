"""The LightningModule: it trains on the unrolled estimator, and validates on the real one."""

import math

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from torchcsi.learning.pilots.board import Board
from torchcsi.learning.pilots.objective import relaxation, training_loss
from torchcsi.learning.pilots.task import ChannelBatch, PilotTask

# The learning rate of each parameter of `LearnablePilots`, over that of the placement's logits.
_RATE_SHARES = {"logits": 1.0, "table": 0.2, "mixing": 0.02, "log_power": 0.1}


class PilotLearner(LightningModule):
    """Learns the `pattern` of pilots for a task, with Adam."""

    def __init__(self, task: PilotTask) -> None:
        super().__init__()
        self.task = task
        self.pattern = task.new_pattern()
        self._loss_db = math.nan
        # For each validation batch: the learned design's error, a random one's, and the energy.
        self._validation_sums: list[Tensor] = []

    @property
    def board(self) -> Board:
        return Board(self.logger, self.task.options)

    @property
    def progress(self) -> float:
        """Rises from 0 at the first step towards 1 at the last."""
        return self.global_step / self.task.options.steps

    def configure_optimizers(self) -> torch.optim.Optimizer:
        groups = [
            {"params": [parameter], "share": _RATE_SHARES[name]}
            for name, parameter in self.pattern.named_parameters()
            if parameter.requires_grad
        ]
        return torch.optim.Adam(groups, betas=(0.9, 0.99))

    def training_step(self, batch: ChannelBatch, batch_idx: int) -> Tensor:
        temperature, exponent = relaxation(self.task, self.progress)
        loss = training_loss(self.task, batch, self.pattern(temperature, exponent))
        self.log("loss", loss, prog_bar=True, logger=False)
        self._loss_db = float(loss.detach())
        # DDP wants a gradient for every parameter, also for a placement that is frozen.
        return loss + 0 * self.pattern.logits.sum()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Set the learning rates, which fall along half a cosine to a tenth, and log the step."""
        decay = 0.55 + 0.45 * math.cos(math.pi * self.progress)
        rate = self.task.options.learning_rate * decay
        temperature, _ = relaxation(self.task, self.progress)
        for group in optimizer.param_groups:
            # Adam's momentum would still move a placement that has become hard.
            is_frozen = group["params"][0] is self.pattern.logits and temperature == 0
            group["lr"] = 0.0 if is_frozen else rate * group["share"]

        gradients = [each.grad for each in self.parameters() if each.grad is not None]
        values = {
            "loss_db": self._loss_db,
            "temperature": temperature,
            "gradient_norm": float(torch.nn.utils.get_total_norm(gradients)),
        }
        self.board.scalars("train", values, self.global_step + 1)

    def validation_step(self, batch: ChannelBatch, batch_idx: int) -> None:
        task = self.task
        random = task.rival(self.pattern, "random", batch_idx)
        learned_error = task.errors(batch, self.pattern()).sum()
        random_error = task.errors(batch, random).sum()
        energy = task.channels(batch).energy().sum()
        self._validation_sums.append(torch.stack([learned_error, random_error, energy]))

    def on_validation_epoch_end(self) -> None:
        totals = torch.stack(self._validation_sums).sum(0)
        self._validation_sums.clear()
        if self.trainer.sanity_checking and self.global_step > 0:
            return  # a resumed run has logged this step already
        learned_db, random_db, energy_db = (10 * totals.log10()).tolist()
        values = {
            "learned_nmse_db": learned_db - energy_db,
            "random_nmse_db": random_db - energy_db,
            "gain_db": random_db - learned_db,
        }
        self.log("nmse_db", values["learned_nmse_db"], prog_bar=True, logger=False)
        if self.global_step == 0:
            self.board.start(values)
        else:
            self.board.scalars("validation", values, self.global_step)
        _, random = self.task.rival(self.pattern, "random", 0)
        self.board.images(self.pattern(), random, self.task.scenario.num_taps, self.global_step)
