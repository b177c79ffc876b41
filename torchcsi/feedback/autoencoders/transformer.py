"""A transformer over the subbands, the usual model of 3GPP's study of learned feedback.

It follows EVCsiNet-T: H. Xiao et al., "AI Enlightens Wireless Communication: A Transformer Backbone
for CSI Feedback", arXiv:2206.07949. Each subband's eigenvector is one token. Self-attention mixes
the tokens, and a dense layer turns them all into the latent values. The gNB mirrors that.
"""

import torch
from torch import Tensor, nn

from torchcsi.channels.array import AntennaArray, as_array
from torchcsi.feedback.autoencoders.autoencoder import Autoencoder, count_values

# Far smaller than the published model, so that it trains in minutes on a CPU. Not tuned.
_WIDTH = 64
_HEADS = 4
_BLOCKS = 2
_POSITION_STD = 0.02  # at the start; small, so that the tokens dominate


class Transformer(Autoencoder):
    """The baseline `transformer`, for one panel, one number of subbands and `bits` per layer."""

    def __init__(self, array: AntennaArray, subbands: int, bits: int) -> None:
        array = as_array(array)
        token_size = 2 * array.num_ports
        ue_network = nn.Sequential(
            nn.Flatten(2),
            nn.Linear(token_size, _WIDTH),
            _Attention(subbands),
            nn.Flatten(),
            nn.Linear(subbands * _WIDTH, count_values(bits)),
        )
        gnb_network = nn.Sequential(
            nn.Linear(count_values(bits), subbands * _WIDTH),
            nn.Unflatten(1, (subbands, _WIDTH)),
            _Attention(subbands),
            nn.Linear(_WIDTH, token_size),
        )
        super().__init__(array, subbands, bits, ue_network, gnb_network)


class _Attention(nn.Module):
    """A learned position for each subband, then the transformer's blocks: [B, S, width] to same."""

    def __init__(self, subbands: int) -> None:
        super().__init__()
        self.positions = nn.Parameter(_POSITION_STD * torch.randn(subbands, _WIDTH))
        self.blocks = nn.Sequential(*(_block() for _ in range(_BLOCKS)))

    def forward(self, tokens: Tensor) -> Tensor:
        return self.blocks(tokens + self.positions)


def _block() -> nn.Module:
    return nn.TransformerEncoderLayer(
        _WIDTH, _HEADS, 4 * _WIDTH, dropout=0, activation="gelu", batch_first=True, norm_first=True
    )
