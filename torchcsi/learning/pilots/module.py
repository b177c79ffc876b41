"""The LightningModule: gradient steps through the unrolled estimator, validation without it."""

import math

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from torchcsi.learning.pilots.board import Board
from torchcsi.learning.pilots.objective import relaxation, training_loss
from torchcsi.learning.pilots.task import Batch, Task

# Each parameter's learning rate over that of the placement.
_RATE_SHARES = {"logits": 1.0, "table": 0.2, "mixing": 0.02, "log_power": 0.1}


class PilotLearner(LightningModule):
    """Learns a `LearnablePilots` for a task."""

    def __init__(self, task: Task) -> None:
        super().__init__()
        self.task, self.pattern = task, task.new_pattern()
        self._sums: list[Tensor] = []

    @property
    def board(self) -> Board:
        return Board(self.logger, self.task.options)

    @property
    def progress(self) -> float:
        """From 0 at the first step towards 1 at the last."""
        return self.global_step / self.task.options.steps

    def configure_optimizers(self) -> torch.optim.Optimizer:
        groups = [
            {"params": [parameter], "share": _RATE_SHARES[name]}
            for name, parameter in self.pattern.named_parameters()
            if parameter.requires_grad
        ]
        return torch.optim.Adam(groups, betas=(0.9, 0.99))

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        pilots = self.pattern(*relaxation(self.task, self.progress))
        loss = training_loss(self.task, batch, pilots)
        self.log("loss", loss, prog_bar=True, logger=False)
        self._loss = float(loss.detach())
        # DDP wants a gradient for every parameter, also for a placement that is frozen.
        return loss + 0 * self.pattern.logits.sum()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        decay = 0.55 + 0.45 * math.cos(math.pi * self.progress)
        rate = self.task.options.learning_rate * decay
        temperature, _ = relaxation(self.task, self.progress)
        for group in optimizer.param_groups:
            frozen = group["params"][0] is self.pattern.logits and temperature == 0
            group["lr"] = 0.0 if frozen else rate * group["share"]
        norm = torch.nn.utils.get_total_norm(
            [p.grad for p in self.parameters() if p.grad is not None]
        )
        values = {"loss_db": self._loss, "temperature": temperature, "gradient_norm": float(norm)}
        self.board.scalars("train", values, self.global_step + 1)

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        task, snr = self.task, self.task.options.snr
        rival = task.rival(self.pattern, "random", batch_idx)
        errors = [task.errors(batch, pilots, snr).sum() for pilots in (self.pattern(), rival)]
        self._sums.append(torch.stack([*errors, task.channels(batch).energy().sum()]))

    def on_validation_epoch_end(self) -> None:
        learned, random, energy = (10 * torch.stack(self._sums).sum(0).log10()).tolist()
        self._sums.clear()
        if self.trainer.sanity_checking and self.global_step > 0:
            return
        self.log("nmse_db", learned - energy, prog_bar=True, logger=False)
        values = {"learned_nmse_db": learned - energy, "random_nmse_db": random - energy}
        values["gain_db"] = random - learned
        if self.global_step == 0:
            self.board.introduce(values)
        else:
            self.board.scalars("validation", values, self.global_step)
        rival = self.task.rival(self.pattern, "random", 0)[1]
        self.board.images(self.pattern(), rival, self.task.scenario.num_taps, self.global_step)
