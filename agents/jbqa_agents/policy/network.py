"""A network that is equivariant in beams and in users, so one set of weights serves any size."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, SupportsIndex

import torch
from torch import Tensor, nn

from jbqa_agents.layers import is_as_built
from jbqa_agents.policy.architecture import (
    FACTS,
    MORE_FACTS,
    TRAITS,
    Architecture,
    Briefing,
    brief,
)
from jbqa_agents.policy.probe import (
    BEAM_FEATURES,
    EDGE_FEATURES,
    USER_FEATURES,
    Findings,
    Gains,
    probe,
)
from jbqa_env import SystemConfig
from jbqa_env.base.checks import whole_number

__all__ = ["Architecture", "EquivariantNetwork", "Output", "inform"]


class Output(NamedTuple):
    logits: Tensor  # [n, S, B] log odds of a chain with these bits, against leaving the beam off
    value: Tensor  # [n] for RL


class EquivariantNetwork(nn.Module):
    """JBQA's network for one channel. One set of weights serves any number of beams and users.

    In each round, it proposes a fractional allocation, computes how the receiver would do with
    that, and passes the findings between beams and users.

    Args:
        architecture: Its sizes.

    Example:
        >>> import torch
        >>> env = gym.make("JBQA-v0")
        >>> observations = torch.tensor(env.reset(seed=0)[0][None])
        >>> network = jbqa.EquivariantNetwork(jbqa.Architecture())
        >>> network(observations, env.unwrapped.config).logits.shape  # [n, codewords, resolutions]
        torch.Size([1, 12, 8])
    """

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture, width = architecture, architecture.width
        self.invert: Callable[[Tensor], Tensor] = _invert
        self.embed_picks = nn.Linear(2, width)
        self.rounds = nn.ModuleList(_Round(width) for _ in range(architecture.rounds))
        self.head = _mlp(width, width, architecture.max_bits - architecture.min_bits + 1)
        self.critic = _mlp(2 * width, width, 1)
        if architecture.informed:
            # A vector each for the beams, the users, the head, and the summary of every round.
            facts = FACTS + MORE_FACTS * architecture.versatile
            self.embed_facts = _silent(nn.Linear(facts, (3 + architecture.rounds) * width))
            self.embed_price = _silent(nn.Linear(1 + architecture.versatile, width))
            self.tastes = _silent(nn.Linear(width, TRAITS))
        if architecture.starts_powers:
            self.power_head = _mlp(width, width, 1)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """Its sizes and weights alone, so that a saved model outlasts changes to these classes."""
        if not is_as_built(self, EquivariantNetwork):
            return super().__reduce_ex__(protocol)
        weights = dict(self.named_parameters(remove_duplicate=False))
        return _restore, (vars(self.architecture), weights, self.training)

    def forward(self, observations: Tensor, config: SystemConfig) -> Output:
        """Score a batch of observations from either environment."""
        return self.decide(observations, config)[0]

    def decide(self, observations: Tensor, config: SystemConfig) -> tuple[Output, Tensor]:
        """The same, and the logarithms of the users' powers over their limits, [n, K].

        They are near the equalized ones, unless the network `starts_powers`.
        """
        n_codewords, n_users, n_chains = config.n_codewords, config.n_users, config.n_chains
        size = 2 * n_codewords * n_users
        gains = Gains.decode(observations[:, :size].reshape(-1, n_codewords, n_users, 2))
        bits = torch.zeros_like(gains.energy[..., 0])
        if observations.shape[1] > size:
            bits = observations[:, size:] * config.most_bits
        picked = (bits > 0).float()

        architecture = self.architecture
        briefing = brief(config, architecture)
        facts, prices, places, offsets, traits = (
            torch.tensor(each, device=observations.device) for each in briefing[3:-1]
        )
        beams = self.embed_picks(torch.stack([picked, bits / 4], -1))
        users = torch.zeros_like(gains.heard)[..., None].expand(-1, -1, architecture.width)
        context = beams.new_zeros(3 + architecture.rounds, 1)
        if architecture.informed:
            context = self.embed_facts(facts.to(beams.dtype)).reshape(-1, architecture.width)
            beams = beams + context[0]
            users = users + context[1] + self.embed_price(prices.to(beams.dtype))
        level = gains.heard.topk(min(n_chains, n_users)).values[:, -1:]
        # Where fewer users are heard than there are chains, this keeps the level from vanishing.
        level = torch.maximum(level, gains.heard.amax(-1, keepdim=True).clamp(max=1))
        equalized = (level.log() - gains.heard.log()).clamp(max=2)
        for i, step in enumerate(self.rounds):
            assert isinstance(step, _Round)
            gates, excess, log_powers = step.propose(beams, users, equalized, bits, briefing)
            findings = probe(gains, gates, excess, log_powers, self.invert)
            beams, users, summary = step(beams, users, findings, gates, n_chains, context[3 + i])

        logits = self.head(beams + context[2])[..., places] + offsets
        if architecture.informed:
            logits = logits + self.tastes(beams) @ traits.to(beams.dtype).T
        summary = torch.cat([summary, (beams * gates[..., None]).sum(1) / n_chains], -1)
        if architecture.starts_powers:
            equalized = equalized + self.power_head(users)[..., 0]
        return Output(logits, self.critic(summary)[:, 0]), _log_sigmoid(equalized)


def _restore(sizes: dict[str, Any], weights: dict[str, Tensor], training: bool) -> nn.Module:
    with torch.device("meta"):
        network = EquivariantNetwork(Architecture(**sizes))
    for name, weight in weights.items():
        layer, _, kind = name.rpartition(".")
        setattr(network.get_submodule(layer), kind, weight)
    return network.train(training)


def inform(
    network: EquivariantNetwork, rounds: int | None, seed: int, **abilities: bool
) -> EquivariantNetwork:
    """An informed network that in the paper's system begins by deciding much as this one does.

    It has at least as many rounds, and these further flags of `Architecture`.
    """
    before = network.architecture
    rounds = whole_number("rounds", rounds or before.rounds, before.rounds, 32)
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        flags: Any = {name: True for name, is_wanted in abilities.items() if is_wanted}
        grown = EquivariantNetwork(replace(before, rounds=rounds, informed=True, **flags))
    with torch.no_grad():
        for name, value in network.state_dict().items():
            grown.get_parameter(name)[tuple(map(slice, value.shape))] = value
    for step in grown.rounds[before.rounds :]:
        assert isinstance(step, _Round)
        step.load_state_dict(network.rounds[-1].state_dict())
        _silent(step.beam_update[-1])
        _silent(step.user_update[-1])
    return grown


class _Round(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        edge = 2 * width // 3
        self.beam_controls, self.user_controls = nn.Linear(width, 2), nn.Linear(width, 1)
        self.edge_of_findings = nn.Linear(EDGE_FEATURES, edge)
        self.edge_of_beam, self.edge_of_user = nn.Linear(width, edge), nn.Linear(width, edge)
        self.summarize = _mlp(2 * width, width, width)
        self.beam_update = _mlp(2 * width + edge + BEAM_FEATURES, 2 * width, width)
        self.user_update = _mlp(2 * width + edge + USER_FEATURES, 2 * width, width)
        self.beam_norm, self.user_norm = nn.LayerNorm(width), nn.LayerNorm(width)

    def propose(
        self, beams: Tensor, users: Tensor, equalized: Tensor, bits: Tensor, briefing: Briefing
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Gates that share out the open chains, quantization noise, and log powers."""
        wish, fineness = self.beam_controls(beams).unbind(-1)
        picked = bits > 0
        wish = torch.where(bits != 0, 0, _log_sigmoid(wish).exp())
        scale = (briefing.n_chains - picked.sum(-1, keepdim=True)) / (
            wish.sum(-1, keepdim=True) + 1e-6
        )
        gates = torch.where(picked, 1, wish * (scale.clamp(max=1) if briefing.may_sleep else scale))
        extra_bits = torch.where(
            picked, (bits - briefing.usual_bits).clamp(max=2), 2 * (fineness / 2).tanh()
        )
        boost = 6 * (self.user_controls(users)[..., 0] / 3).tanh()
        log_powers = _log_sigmoid(equalized + boost)
        return gates.clamp(max=1), briefing.usual_excess * 4.0**-extra_bits, log_powers

    def forward(
        self,
        beams: Tensor,
        users: Tensor,
        findings: Findings,
        gates: Tensor,
        n_chains: int,
        context: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor]:
        # Sums are weighted by what is in use, so idle beams and users do not change their scale.
        by_beam, by_user = gates[:, None] / n_chains, findings.served[:, None] / n_chains
        edges = self.edge_of_findings(findings.edges)
        edges = (
            edges + self.edge_of_beam(beams)[:, :, None] + self.edge_of_user(users)[:, None]
        ).relu()
        to_beams = (edges * by_user[..., None]).sum(2)
        to_users = (by_beam @ edges.flatten(2)).reshape(-1, *edges.shape[2:])
        similar_beams = (findings.beam_overlap * by_beam * n_chains) @ beams
        similar_users = findings.user_overlap @ users

        summary = self.summarize(torch.cat([by_beam @ beams, by_user @ users], -1)) + context
        beam_inputs = torch.cat([beams + summary, similar_beams, 3 * to_beams, findings.beams], -1)
        user_inputs = torch.cat([users + summary, similar_users, 3 * to_users, findings.users], -1)
        beams = self.beam_norm(beams + self.beam_update(beam_inputs))
        users = self.user_norm(users + self.user_update(user_inputs))
        return beams, users, summary[:, 0]


def _invert(matrices: Tensor) -> Tensor:
    """Torch's own function cannot be pickled, and a network that held it could not be either."""
    inverses: Tensor = torch.linalg.inv(matrices)
    return inverses


def _log_sigmoid(x: Tensor) -> Tensor:
    """By way of softplus, since ONNX Runtime's sigmoid has no relative accuracy in its tail."""
    return -nn.functional.softplus(-x)


def _silent(layer: nn.Module) -> nn.Module:
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


def _mlp(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, hidden), nn.SiLU(), nn.Linear(hidden, outputs))
