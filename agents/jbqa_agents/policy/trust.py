"""How far to trust a channel estimate, direction by direction.

A user's few paths stand out of the estimate's white error in the angular spectrum. A small network
looks at that spectrum's power, and says which part of each direction to keep.
"""

import numpy as np
import torch
from torch import Tensor, nn

from jbqa_env import Problem

_OVERSAMPLING = 2  # so that a path between two DFT beams still has a peak
_WIDTH, _REACH = 24, 3  # of a layer, and how many directions it sees on either side


class Trust(nn.Module):
    """It takes any number of antennas, since it is a convolution around the spectrum."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.ModuleList(
            nn.Conv1d(n, _WIDTH, 2 * _REACH + 1) for n in (3, _WIDTH, _WIDTH)
        )
        self.head = nn.Conv1d(_WIDTH, 1, 1)

    def forward(self, estimates: Tensor, error_db: Tensor) -> Tensor:
        """Better estimates [users, F, N], from some of unit mean power and their errors [users]."""
        n_antennas = estimates.shape[-1]
        size = _OVERSAMPLING * n_antennas
        spectrum = torch.fft.fft(estimates, size) / n_antennas**0.5
        variance = torch.sigmoid(error_db * np.log(10) / 10)[:, None, None]
        power = (spectrum.real**2 + spectrum.imag**2) / variance
        seen = torch.log1p(power), torch.tanh(power / 3), (error_db / 10)[:, None, None]
        hidden = torch.stack([each.expand_as(power) for each in seen], dim=2).flatten(0, 1)
        around = torch.arange(-_REACH, size + _REACH, device=hidden.device) % size
        for layer in self.layers:
            hidden = nn.functional.gelu(layer(hidden[..., around]))
        kept = 1.5 * torch.sigmoid(self.head(hidden)).reshape(power.shape)
        better: Tensor = torch.fft.ifft(kept * spectrum)[..., :n_antennas] * n_antennas**0.5
        return better

    def applied_to(self, problem: Problem, error_db: float) -> Problem:
        """The problem as it is then known, on the same codewords."""
        config = problem.config
        users = np.moveaxis(problem.estimate.reshape(-1, *config.channel_shape[-2:]), -1, 0)
        levels = np.sqrt((np.abs(users) ** 2).mean(axis=(1, 2), keepdims=True)) + 1e-300
        device = self.head.weight.device
        with torch.inference_mode():
            given = torch.tensor(users / levels, dtype=torch.complex64, device=device)
            better = self(given, torch.full((len(users),), error_db, device=device)).cpu().numpy()
        channel = np.moveaxis(better * levels, 0, -1).reshape(config.channel_shape)
        return problem.as_known(problem.gains_of(channel))
