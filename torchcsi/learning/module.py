"""The LightningModule: gradient steps through the unrolled estimator, validation without it."""

import math
from functools import partial

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from torchcsi.estimators.unrolled import UnrolledSCoSaMP
from torchcsi.learning.board import Board
from torchcsi.learning.task import Batch, Task

import os

T = dict(t0=1.0, t1=0.25, p0=2.0, p1=5.0, hard=0.75, gate=0.05, table=0.2, mixing=0.2, tol=1e-4)
T.update(eval(os.environ.get("TT", "{}")))


class PilotLearner(LightningModule):
    """Learns a `LearnablePilots` for a task."""

    def __init__(self, task: Task, board: Board) -> None:
        super().__init__()
        self.task, self.board, self.pattern = task, board, task.new_pattern()
        self.unrolled = UnrolledSCoSaMP(task.settings.depth, T["gate"], tolerance=T["tol"])
        self._sums: list[Tensor] = []

    @property
    def progress(self) -> float:
        """From 0 at the first step towards 1 at the last."""
        return self.global_step / self.task.settings.steps

    @property
    def relaxation(self) -> tuple[float, float]:
        """The temperature and the exponent of the mask; they harden it as training goes on."""
        learn = set(self.task.settings.learn)
        # Symbols and power finish on the hard placement, which is the one they must suit.
        done = self.progress / (1 if learn == {"placement"} else T["hard"])
        if done >= 1 or "placement" not in learn:
            return 0.0, 2.0
        return T["t0"] * (T["t1"] / T["t0"]) ** done, T["p0"] + (T["p1"] - T["p0"]) * done

    def configure_optimizers(self) -> torch.optim.Optimizer:
        shares = {"logits": 1.0, "table": T["table"], "mixing": T["mixing"] * 0.1, "log_power": 0.1}
        groups = [
            {"params": [parameter], "share": shares[name]}
            for name, parameter in self.pattern.named_parameters()
            if parameter.requires_grad
        ]
        return torch.optim.Adam(groups, betas=(0.9, 0.99))

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        task, pilots = self.task, self.pattern(*self.relaxation)
        channels, noise_var = task.channels(batch), task.noise_var(task.settings.snr)
        taps = task.setup.num_taps
        whole = channels.tap_power(taps, noise_var, self.pattern.num_initial) > 0
        change = channels.change_power(taps, 2 * noise_var, self.pattern.num_pilots) > 0
        sparsity = task.settings.sparsity or whole.sum(-1)
        self.unrolled.ridge = (
            noise_var * float(torch.as_tensor(sparsity).float().mean()) / task.setup.source.power
        )
        estimators = (
            partial(self.unrolled, sparsity=sparsity),
            partial(self.unrolled, sparsity=change.sum(-1)),
        )
        error = task.errors(batch, pilots, task.settings.snr, estimators).sum()
        loss = 10 * ((error + 1e-12) / (channels.energy().sum() + 1e-12)).log10()
        self.log("loss", loss, prog_bar=True, logger=False)
        self._loss = float(loss.detach())
        # DDP wants a gradient for every parameter, also for a placement that is frozen.
        return loss + 0 * self.pattern.logits.sum()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        decay = 0.55 + 0.45 * math.cos(math.pi * self.progress)
        rate, (temperature, _) = self.task.settings.learning_rate * decay, self.relaxation
        for group in optimizer.param_groups:
            frozen = group["params"][0] is self.pattern.logits and temperature == 0
            group["lr"] = 0.0 if frozen else rate * group["share"]
        norm = torch.nn.utils.get_total_norm(
            [p.grad for p in self.parameters() if p.grad is not None]
        )
        values = {"loss_db": self._loss, "temperature": temperature, "gradient_norm": float(norm)}
        self.board.scalars("train", values, self.global_step + 1)

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        task, snr = self.task, self.task.settings.snr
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
        self.board.images(self.pattern(), rival, self.task.setup.num_taps, self.global_step)
