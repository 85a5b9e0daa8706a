"""A solver with the `predict` of a Stable-Baselines3 policy."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jbqa_env import Allocation, Problem, SystemConfig
from jbqa_env.base.arrays import Array, IntArray
from jbqa_env.base.checks import refuse_swapped
from jbqa_env.interface.actions import to_pick
from jbqa_env.interface.observations import decode
from jbqa_env.interface.seat import Seat
from jbqa_env.runtime.threads import thread_map
from jbqa_env.system.chains import match
from jbqa_oracle.solvers import find_method, solve


class Expert:
    """A solver with the `predict` method of a trained model. It solves what it observes.

    In JBQA-Sequential-v0, it completes the choices that have been made so far, and returns the
    strongest new codeword. If those choices differ from its own solution, `search` completes them.

    Args:
        env: A single or a vector environment, or its config. The observations "magnitudes" and
            "features" do not show the gains, so it must then be the environment that is played.
        method: The solver, as in `solve`.
        seed: The seed of the solver's random numbers.
        options: The solver's own.

    Example:
        >>> env = gym.make("JBQA-v0")
        >>> action, _ = jbqa.Expert(env, "leverage").predict(env.reset(seed=0)[0])
        >>> round(env.step(action)[1], 1)
        12.4
    """

    def __init__(self, env: Any, method: str = "fmp", seed: int = 0, **options: Any) -> None:
        refuse_swapped(env, str, "Expert(env, method)")
        self._seat = Seat(env)
        self.config = self._seat.config
        if find_method(method, self.config, options).receiver != "codebook":
            raise ValueError(
                f"{method} is another kind of receiver, so it has no action in this environment. "
                "Score it with solve(), or choose a codebook method such as fmp or search."
            )
        if method == "shrinkage" and self.config.csi_error_db is not None:
            raise ValueError(
                "shrinkage needs the whole estimate. Score it with solve() or compare()."
            )
        self.method, self.seed, self.options = method, seed, options
        self._plans: dict[bytes, Allocation] = {}

    def predict(
        self,
        observation: ArrayLike,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = True,
        action_masks: object = None,
    ) -> tuple[Array, None]:
        """The action for an observation, or a batch of actions for a batch. The rest is unused."""
        gains, picks = decode(self._seat.with_gains(observation), self.config)
        rows = gains.reshape(-1, *self.config.gains_shape)
        noise, errors = self._seat.beam_noise(observation), self._seat.error_variance(observation)
        batch = [
            Problem.from_gains(
                each,
                self.config,
                beam_noise=None if noise is None else noise[i],
                error_variance=None if errors is None else errors[i],
            )
            for i, each in enumerate(rows)
        ]
        if picks is None:
            plans = thread_map(lambda each: self._solve(each, self.method, **self.options), batch)
            actions = [
                self._seat.interface.to_action(plan.codewords, plan.bits, plan.powers, shown)
                for plan, shown in zip(plans, rows, strict=True)
            ]
        else:
            actions = self._next_picks(batch, picks.reshape(len(batch), -1))
        return (np.stack(actions) if gains.shape == rows.shape else actions[0]), None

    def _next_picks(self, batch: list[Problem], picks: IntArray) -> list[IntArray]:
        def plan(problem: Problem) -> Allocation:
            known = self._plans.get(problem.gains.tobytes())
            return known or self._solve(problem, self.method, **self.options)

        plans = thread_map(plan, batch)
        # Each episode's next step shows the same gains, and need not be solved again.
        self._plans = {p.gains.tobytes(): plan for p, plan in zip(batch, plans, strict=True)}
        rows = list(zip(batch, picks, plans, strict=True))
        return thread_map(lambda row: self._next_pick(*row), rows)

    def _next_pick(self, problem: Problem, picks: IntArray, plan: Allocation) -> IntArray:
        fixed = {int(codeword): max(int(picks[codeword]), 0) for codeword in np.flatnonzero(picks)}
        planned = list(zip(plan.codewords.tolist(), plan.bits.tolist(), strict=True))
        if not fixed.items() <= set(
            planned if self.config.chains_are_alike else planned[: len(fixed)]
        ):
            options = self.options if self.method == "search" else {}
            plan = self._solve(problem, "search", **options | {"fixed": fixed})
            if not self.config.chains_are_alike:  # Sorting may have moved picks to later chains.
                plan = _picks_first(plan, picks, self.config)
        # After the last pick no chain is open, and an auto-resetting vector env ignores the action.
        chain = np.argmax(picks[plan.codewords] == 0)
        return to_pick(plan.codewords[chain], plan.bits[chain], self.config)

    def _solve(self, problem: Problem, method: str, **options: Any) -> Allocation:
        solution = solve(problem, method, self.seed, **options)
        assert isinstance(solution.allocation, Allocation)
        return solution.allocation


def _picks_first(plan: Allocation, picks: IntArray, config: SystemConfig) -> Allocation:
    """The plan's open beams, matched to the chains that are still to be filled."""
    is_open = picks[plan.codewords] == 0
    if not is_open.any():
        return plan
    limits = config.bit_limits[:, -is_open.sum() :]
    return Allocation(*match(plan.codewords[is_open], plan.bits[is_open], limits), plan.powers)
