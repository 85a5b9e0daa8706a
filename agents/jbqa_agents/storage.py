"""A policy on disk: `policy.json` and `weights.safetensors`. Nothing is pickled."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
import torch

from jbqa_agents.layers import is_as_built
from jbqa_agents.policy.coverage import goal_of
from jbqa_agents.policy.network import Architecture, EquivariantNetwork
from jbqa_agents.policy.policy import Policy
from jbqa_agents.policy.trust import Trust
from jbqa_agents.tracker.belief import BeliefArchitecture, BeliefNetwork
from jbqa_agents.tracker.tracker import Switching, Tracker
from jbqa_agents.traffic.controller import TrafficArchitecture, TrafficController, TrafficNetwork
from jbqa_env import SystemConfig, __version__
from jbqa_env.base.checks import refuse_swapped
from jbqa_env.base.outputs import PathLike, check_free, replacing
from jbqa_env.devices.places import checked_device
from jbqa_env.version import FORMAT_VERSION

PRETRAINED = Path(__file__).with_name("pretrained")
BUNDLED = {
    "pretrained": PRETRAINED,
    "pretrained-small": PRETRAINED / "small",
    "pretrained-2": PRETRAINED / "2",
    "pretrained-1": PRETRAINED / "1",
    "pretrained-trust": PRETRAINED / "trust",
    "pretrained-tracker": PRETRAINED / "tracker",
    "pretrained-tracker-1": PRETRAINED / "tracker-1",
    "pretrained-traffic": PRETRAINED / "traffic",
}
# By the "kind" in a description: the agent, its network, and that network's architecture.
KINDS: dict[str, tuple[Any, Any, Any]] = {
    "policy": (Policy, EquivariantNetwork, Architecture),
    "tracker": (Tracker, BeliefNetwork, BeliefArchitecture),
    "traffic": (TrafficController, TrafficNetwork, TrafficArchitecture),
}
DESCRIPTION, WEIGHTS = "policy.json", "weights.safetensors"
# A bundled folder without weights of its own has those of another.
_SHARED_WEIGHTS = {BUNDLED["pretrained-tracker"]: BUNDLED["pretrained-tracker-1"]}
_TRUST = "trust."  # before the names of that network's weights


def save_policy(policy: Policy | Tracker | TrafficController, folder: PathLike) -> None:
    """Write a policy, a tracker or a controller to a folder, from which `load_policy` reads it.

    Args:
        policy: Its network must be as JBQA builds it, because only the weights are stored.
        folder: A folder that holds no policy yet.

    Example:
        >>> jbqa.save_policy(jbqa.load_policy("pretrained-small"), "copy")
        >>> jbqa.load_policy("copy").network.architecture.width
        24
    """
    refuse_swapped(policy, str | os.PathLike, "save_policy(policy, folder)")
    folder = Path(folder)
    check_free(folder / DESCRIPTION)
    kind = next((name for name in KINDS if isinstance(policy, KINDS[name][0])), "policy")
    if not is_as_built(policy.network, KINDS[kind][1]):
        raise ValueError(
            "A policy's folder holds only weights, so this network's own class, layers or hooks "
            "would be lost. Remove them, or save the network with torch.save."
        )
    tensors = {n: v.cpu().contiguous().numpy() for n, v in policy.network.state_dict().items()}
    facts: dict[str, Any] = {"kind": kind}
    if isinstance(policy, Tracker) and policy.switching is not None:
        facts["switching"] = vars(policy.switching)
    elif isinstance(policy, Policy):
        facts = {"sequential": policy.sequential}
        tensors["seen"] = policy.seen
        if policy.trust is not None:
            state = policy.trust.state_dict(prefix=_TRUST)
            tensors |= {name: value.cpu().numpy() for name, value in state.items()}
        if policy.trained_for != goal_of(policy.config):
            facts["trained_for"] = dict(policy.trained_for)
    weights = safetensors.numpy.save(tensors)
    description = {
        "format_version": FORMAT_VERSION,
        "jbqa_version": __version__,
        "architecture": vars(policy.network.architecture),
        **facts,
        "config": policy.config.to_dict(),
        "training": policy.training,
        "weights_sha256": hashlib.sha256(weights).hexdigest(),
    }
    folder.mkdir(parents=True, exist_ok=True)
    (folder / WEIGHTS).write_bytes(weights)
    # The description comes last, so a folder that has one is complete.
    with replacing(folder / DESCRIPTION) as draft:
        draft.write_text(json.dumps(description, indent=2) + "\n", "utf-8")


def load_policy(source: PathLike = "pretrained", config: Any = None, device: str = "cpu") -> Any:
    """Load a trained policy, tracker or traffic controller.

    Args:
        source: A bundled name, such as "pretrained" or "pretrained-tracker", or a folder that
            training has written.
        config: The environment in which `predict` is to act, or its config. `allocate` needs none,
            because a problem has its own.
        device: The PyTorch device of the network.

    Returns:
        A `Policy`, a `Tracker` or a `TrafficController`.

    Example:
        >>> problem = jbqa.open_source().problems(1, seed=0)[0]
        >>> round(jbqa.evaluate(problem, jbqa.load_policy("pretrained-2").allocate(problem)).ee, 1)
        9.1
    """
    if not isinstance(source, str | os.PathLike):
        refuse_swapped(source, object, "load_policy(name, env)")
    folder = BUNDLED.get(source, Path(source)) if isinstance(source, str) else Path(source)
    description = _read_description(folder)
    try:
        home = folder if (folder / WEIGHTS).exists() else _SHARED_WEIGHTS.get(folder, folder)
        weights = (home / WEIGHTS).read_bytes()
        if hashlib.sha256(weights).hexdigest() != description["weights_sha256"]:
            raise ValueError(f"{WEIGHTS} does not match the checksum in {DESCRIPTION}")
        tensors = safetensors.numpy.load(weights)
        kind, network_class, architecture = KINDS[description.get("kind", "policy")]
        facts = {"training": description["training"]}
        if kind is Policy:
            facts |= {"seen": tensors.pop("seen"), "sequential": description["sequential"]}
        elif "switching" in description:
            facts["switching"] = Switching(**description["switching"])
        with torch.random.fork_rng([]):  # Initial weights must not use up the user's seed.
            network = network_class(architecture(**description["architecture"]))
            trust = Trust().float()
        state = {name: torch.tensor(value) for name, value in tensors.items()}
        if names := [name for name in state if name.startswith(_TRUST)]:
            trust.load_state_dict({name.removeprefix(_TRUST): state.pop(name) for name in names})
            facts["trust"] = trust
        network.float().load_state_dict(state)
        trained_in = SystemConfig.from_stored(description["config"])
        if kind is Policy:
            facts["trained_for"] = description.get("trained_for", goal_of(trained_in))
    except (FileNotFoundError, ValueError, KeyError, TypeError, RuntimeError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).split("\n")[0]
        raise ValueError(
            f"The policy in {folder} is damaged: {cause}. Copy or train it again."
        ) from None
    if not all(np.isfinite(value).all() for value in tensors.values()):
        raise ValueError(f"The policy in {folder} has weights that are NaN. Train it again.")
    system = trained_in if config is None else config
    return kind(network.to(checked_device(device)), system, is_assumed=config is None, **facts)


def _read_description(folder: Path) -> dict[str, Any]:
    path = folder / DESCRIPTION
    if not path.is_file():
        raise ValueError(
            f"{folder} holds no {DESCRIPTION}. Give {', '.join(BUNDLED)}, or the folder of a "
            "finished `jbqa train`."
        )
    try:
        description = json.loads(path.read_bytes())
        is_newer = description["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged ({error}). Copy or train the policy again.") from None
    if is_newer:
        raise ValueError(
            f"{path} has format_version {description['format_version']}, newer than the "
            f"{FORMAT_VERSION} that this version of jbqa reads. Upgrade jbqa."
        )
    return dict(description)
