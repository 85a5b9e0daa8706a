"""Supervised learning with h5py and torch alone. Usage: supervised_h5py.py DATA.h5"""

import json
import sys

import h5py
import numpy as np
import torch
from torch import nn

with h5py.File(sys.argv[1]) as file:
    config = json.loads(file.attrs["config"])
    plain = {
        "n_subcarriers": 1,
        "n_user_antennas": 1,
        "oversampling": 1,
        "beam_matrix": None,
        "csi_error_db": None,
    }
    if any(config.get(name, value) != value for name, value in plain.items()):
        sys.exit("For a dataset with variations, take open_dataset(path).problem(i).gains.")
    max_power = 10 ** (np.array(config["max_power_dbm"]) / 10 - 3)  # W
    channel, noise, codebook = (file[name][:] for name in ("channel", "noise_power", "codebook"))
    codewords, bits = file["search/codewords"][:], file["search/bits"][:]

# Raw gains are near 1e-7, which a network cannot tell from zero, so scale them to the noise.
beams = np.take_along_axis(np.fft.fft(channel, axis=1, norm="ortho"), codebook[..., None], axis=1)
snr = np.abs(beams) ** 2 * max_power / noise[:, None, None]
features = torch.tensor(np.sort(np.log1p(snr), axis=2), dtype=torch.float32)  # [rows, S, K]

# A class for each codeword: 0 if it is off, else its bits.
labels = torch.zeros(codebook.shape, dtype=torch.long)
labels.scatter_(1, torch.tensor(codewords).long(), torch.tensor(bits).long())

torch.manual_seed(0)
model = nn.Sequential(nn.Linear(features.shape[2], 64), nn.ReLU(), nn.Linear(64, 9))
optimizer = torch.optim.Adam(model.parameters(), lr=1e-2)
for _ in range(200):
    rows = torch.randint(len(labels), (256,))
    loss = nn.functional.cross_entropy(model(features[rows]).mT, labels[rows])
    optimizer.zero_grad()
    torch.autograd.backward(loss)
    optimizer.step()
print(f"loss: {loss.item():.2f}")
