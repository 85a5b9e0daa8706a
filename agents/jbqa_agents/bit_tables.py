"""A converter's distortion and power between whole bits, with gradients."""

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from torch import Tensor

from jbqa_env.base.arrays import FloatArray


class BitTable:
    """Values at 1, 2, ... bits, with a smooth curve through their logarithms, and straight ends."""

    def __init__(self, values: FloatArray) -> None:
        logs = np.log(np.maximum(values, 1e-30))
        logs = logs.repeat(2) if len(logs) == 1 else logs
        cubics = PchipInterpolator(np.arange(len(logs)), logs)
        first, last = cubics([0, len(logs) - 1], nu=1)
        before, after = [0, 0, first, logs[0] - first], [0, 0, last, logs[-1]]
        self._pieces = np.vstack([before, cubics.c.T, after])  # Piece b begins at b bits.

    def __call__(self, bits: Tensor) -> Tensor:
        piece = bits.detach().floor().nan_to_num().clamp(0, len(self._pieces) - 1)
        a, b, c, d = bits.new_tensor(self._pieces)[piece.long()].unbind(dim=-1)
        offset = bits - piece
        return torch.exp(((a * offset + b) * offset + c) * offset + d)
