"""The network that turns what the pilots say of each atom into a change of its power."""

import torch
from torch import Tensor, nn

from torchcsi.estimators.offgrid.grid import spread_delays

ATOM_FEATURES, DELAY_FEATURES, ANGLE_FEATURES, SCALAR_FEATURES = 4, 5, 3, 5
_WIDTH = 8  # of the layers that run on every atom, which take most of the network's time
_MIXED = 2  # of those channels, the ones that are passed on to the neighbours
_DELAY_WIDTH = 24  # of the layers that run once a delay or an angle, where width costs little


class PowerNetwork(nn.Module):
    """Acts alike on every atom, so that one set of weights serves any array and band.

    Args:
        atom: where the weights of the linear part start, for the atoms' own features; `delay`,
            `angle` and `scalar` likewise. The rest starts at zero, so that training sets out
            from a rule that works.
    """

    def __init__(
        self,
        atom: tuple[float, ...],
        delay: tuple[float, ...],
        angle: tuple[float, ...],
        scalar: tuple[float, ...],
    ) -> None:
        super().__init__()
        self.linear = nn.ParameterList(
            torch.tensor([x]).float() for x in (atom, delay, angle, scalar)
        )
        self.by_delay = nn.Sequential(
            nn.Conv1d(DELAY_FEATURES + SCALAR_FEATURES, _DELAY_WIDTH, 5, padding=2),
            nn.SiLU(),
            nn.Conv1d(_DELAY_WIDTH, _DELAY_WIDTH, 5, padding=6, dilation=3),
            nn.SiLU(),
            nn.Conv1d(_DELAY_WIDTH, _WIDTH + 1, 5, padding=18, dilation=9),
        )
        self.by_angle = _perceptron(ANGLE_FEATURES + SCALAR_FEATURES, _WIDTH)
        self.noise = _perceptron(SCALAR_FEATURES, 1)
        self.first = nn.Linear(ATOM_FEATURES, _WIDTH, bias=False)
        self.second = nn.Linear(_WIDTH + _MIXED, _WIDTH)
        self.last = nn.Linear(_WIDTH, 1)

    @torch.no_grad()
    def reset(self, generator: torch.Generator) -> None:
        """Draw the starting weights."""
        for name, parameter in self.named_parameters():
            if not name.startswith("linear"):
                bound = parameter[0].numel() ** -0.5 * (parameter.ndim > 1)
                parameter.copy_((2 * torch.rand(parameter.shape, generator=generator) - 1) * bound)
        for name in ("last.weight", "noise.2.weight"):
            self.get_parameter(name).zero_()
        self.get_parameter("by_delay.4.weight")[-1].zero_()

    def forward(
        self, atom: Tensor, delay: Tensor, angle: Tensor, scalar: Tensor, bell: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Changes of log γ [B, A, D] and of log σ² [B].

        The features are [B, ·, A, D], [B, ·, D], [B, ·, A] and [B, ·]; `bell` [A, A] blurs angles.
        """
        dtype, own = atom.dtype, self.last.weight.dtype
        atom, delay, angle, scalar, bell = (x.to(own) for x in (atom, delay, angle, scalar, bell))
        batch, _, angles, delays = atom.shape

        def beside(features: Tensor) -> Tensor:
            return torch.cat([features, scalar[..., None].expand(-1, -1, features.shape[2])], 1)

        def apply(weight: Tensor, x: Tensor) -> Tensor:
            return weight.expand(batch, -1, -1).bmm(x.flatten(2)).view(batch, -1, angles, delays)

        by_delay = self.by_delay(beside(delay))[:, :, None]
        by_angle = self.by_angle(beside(angle).mT).mT[..., None]
        hidden = apply(self.first.weight, atom).add_(by_delay[:, :-1]).add_(by_angle).relu_()
        around = spread_delays(bell @ hidden[:, :_MIXED], 0.5, 0.25)
        of_hidden, of_around = self.second.weight.expand(batch, -1, -1).split(_WIDTH, 2)
        mixed = torch.baddbmm(self.second.bias[:, None], of_hidden, hidden.flatten(2))
        mixed = mixed.baddbmm_(of_around, around.flatten(2)).relu_()
        of_atom, of_delay, of_angle, of_scalar = self.linear
        change = (apply(self.last.weight, mixed) + apply(of_atom, atom) + by_delay[:, -1:])[:, 0]
        change = change + of_delay @ delay + (of_angle @ angle).mT
        change = change + (scalar @ of_scalar.T + self.last.bias)[..., None]
        return change.to(dtype), self.noise(scalar)[:, 0].to(dtype)


def _perceptron(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Linear(inputs, _DELAY_WIDTH), nn.SiLU(), nn.Linear(_DELAY_WIDTH, outputs)
    )
