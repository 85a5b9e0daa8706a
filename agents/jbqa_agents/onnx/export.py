"""A policy as an ONNX graph from observations to feasible actions."""

import copy
import logging
import os
import warnings

import numpy as np
import torch
from torch import Tensor, nn

from jbqa_agents.descent import torch_for_our_networks
from jbqa_agents.onnx.agent import metadata_of
from jbqa_agents.policy.policy import Policy
from jbqa_agents.policy.torch_decoding import best_action
from jbqa_env import SystemConfig, open_source
from jbqa_env.base.arrays import FloatArray
from jbqa_env.base.checks import refuse_swapped
from jbqa_env.base.extras import require
from jbqa_env.base.outputs import PathLike, new_output
from jbqa_env.interface.actions import ASLEEP, next_limits
from jbqa_env.interface.observations import encode, with_picks
from jbqa_env.system.variations import check_supported

_TOLERANCE = 1e-2  # on logits, which are of order ten


@torch_for_our_networks()
def export_onnx(policy: Policy, path: PathLike) -> float:
    """Export a policy for its own `config` as an ONNX file.

    The graph takes `observation` of shape [batch, size], and gives `action` and `logits`. It is for
    JBQA-v0, or for JBQA-Sequential-v0 if the policy was trained there. The file is written only if
    ONNX Runtime reproduces the policy with it.

    Args:
        policy: The policy. Its system is recorded in the file's metadata.
        path: The file to write. It must not exist.

    Returns:
        The largest difference between the logits of ONNX Runtime and of PyTorch.

    Example:
        >>> config = jbqa.SystemConfig(n_users=2, n_codewords=2, n_chains=1)
        >>> policy = jbqa.Policy(jbqa.EquivariantNetwork(jbqa.Architecture(8, 1)), config)
        >>> jbqa.export_onnx(policy, "policy.onnx") < 0.01
        True
    """
    refuse_swapped(policy, str | os.PathLike, "export_onnx(policy, path)")
    if not isinstance(policy, Policy):
        raise ValueError("A tracker plans with compiled code, which ONNX cannot hold.")
    check_supported("Training or exporting a policy", policy.config)
    if policy.trust is not None:
        raise ValueError("The trust network needs the whole estimate, which no observation holds.")
    runtime = require("onnxruntime", "export")
    require("onnxscript", "export")
    seated = copy.copy(policy)
    seated.config = policy.config  # The graph is for that system, and says so.
    observations = _test_observations(policy.config, policy.sequential)
    with new_output(path) as draft:
        program = _export(_Graph(policy).eval(), observations)
        for node in program.model.graph.all_nodes():
            node.metadata_props.clear()  # Its stack trace names this machine's folders.
        program.model.metadata_props.update(metadata_of(policy))
        program.save(draft, external_data=False)
        session = runtime.InferenceSession(str(draft), providers=["CPUExecutionProvider"])
        actions, logits = session.run(["action", "logits"], {"observation": observations})
        difference = float(np.abs(logits - policy.logits(observations, policy.config)).max())
        # Two allocations can be tied to within rounding, so a rare other choice is no fault.
        same = (actions == seated.predict(observations)[0]).reshape(len(actions), -1).all(axis=1)
        if not difference <= _TOLERANCE or same.mean() < 0.8:
            raise ValueError(
                f"ONNX Runtime differs from torch, by {difference:.2g} in logits and in "
                f"{(~same).sum()} actions, so {path} was not written. Try another torch version."
            )
    return difference


class _Graph(nn.Module):
    def __init__(self, policy: Policy) -> None:
        super().__init__()
        self.config, self.sequential = policy.config, policy.sequential
        self.waking = policy.waking(self.config)
        self.network = copy.deepcopy(policy.network).cpu()
        self.network.invert = _invert_by_sweeps

    def forward(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        config = self.config
        logits = self.network(observation, config).logits
        if config.n_sleepers:
            (least, top), awake = self.waking, logits[..., 1:]
            lift = (top - awake.amax((1, 2), keepdim=True)).clamp(min=least)
            logits = torch.cat([logits[..., :1], awake + lift], -1)
        if not self.sequential:
            return best_action(logits, config), logits
        picks = (observation[:, -config.n_codewords :] * config.most_bits).round()
        chain = (picks != 0).sum(1).clamp(max=config.n_chains - 1)
        fewest, most, allowance = torch.tensor(next_limits(config))[:, chain, None, None]
        most = torch.minimum(most, allowance - picks.clamp(min=0).sum(1).long()[:, None, None])
        resolutions = torch.arange(config.fewest_bits, config.most_bits + 1)
        allowed = (picks == 0)[..., None] & (fewest <= resolutions) & (resolutions <= most)
        return torch.where(allowed, logits, -torch.inf).flatten(1).argmax(1), logits


def _invert_by_sweeps(matrix: Tensor) -> Tensor:
    """Gauss-Jordan elimination of positive definite matrices. ONNX has no inverse of its own."""
    size = matrix.shape[-1]
    identity = torch.eye(size)
    both = torch.cat([matrix, torch.zeros_like(matrix) + identity], -1)
    for i in range(size):
        column, row = both[:, :, i : i + 1], both[:, i : i + 1]
        both = both - (column - identity[:, i : i + 1]) * (row / row[:, :, i : i + 1])
    return both[..., size:]


def _test_observations(config: SystemConfig, sequential: bool) -> FloatArray:
    # At a fixed SNR, since the channel model under this config's link budget may be far off scale.
    problems = open_source(config, snr_db=10.0).problems(16, seed=0)
    encoded = encode(np.stack([problem.gains for problem in problems]))
    picks = np.zeros((len(problems), config.n_codewords), dtype=np.int64)
    picks[::2, 0] = config.bit_limits[0, 0] or ASLEEP
    return with_picks(encoded, picks, config) if sequential else encoded


def _export(graph: nn.Module, observations: FloatArray) -> torch.onnx.ONNXProgram:
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)  # It lists optional packages that it did not find.
    try:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            program = torch.onnx.export(
                graph,
                (torch.tensor(observations),),
                input_names=["observation"],
                output_names=["action", "logits"],
                dynamic_shapes=({0: torch.export.Dim("batch")},),
                dynamo=True,
                verbose=False,
            )
    finally:
        logger.setLevel(level)
    assert program is not None
    return program
