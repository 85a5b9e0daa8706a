"""What the two environments share: how an episode starts, and how an allocation is paid."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from jbqa_env.allocation import Allocation
from jbqa_env.arrays import ComplexArray, FloatArray, IntArray
from jbqa_env.checks import one_of
from jbqa_env.envs.rendering import RENDER_MODES, render
from jbqa_env.outputs import PathLike
from jbqa_env.power import control_powers
from jbqa_env.problem import Problem
from jbqa_env.sources import ConfigLike, open_source

if TYPE_CHECKING:
    from jbqa_env.hardware import Link, Receiver

# These shape only the gains, which an agent observes, so a replayed problem may differ in them.
_SETTINGS_BEHIND_THE_GAINS = frozenset(
    {"n_antennas", "snr_db", "noise_dbm", "codebook"}
    | {"n_paths", "cell_radius", "min_distance", "shadowing_db"}
)


class ReceiverEnv(gym.Env[FloatArray, Any]):
    """A base station that is shown one channel per episode.

    Args:
        config, settings: a `SystemConfig`, a dict or a TOML file, and any field as a keyword.
        channels: a file, "munich" or an array to draw from, in place of the channel model.
            `key` and `axes` are as in `read_channels`.
        snr_range: (low, high) in dB, to draw each episode's SNR from.
        receiver: "model", or hardware whose samples the reward is measured from: "bit-true",
            "rtl", a device's address, or a `Receiver`.
        receiver_options: keywords of `jbqa_env.hardware.Link`.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 2}  # noqa: RUF012

    def __init__(
        self,
        config: ConfigLike | None = None,
        *,
        channels: PathLike | ComplexArray | None = None,
        key: str | None = None,
        axes: str | None = None,
        snr_range: Sequence[float] | None = None,
        receiver: "str | Receiver" = "model",
        receiver_options: Mapping[str, Any] | None = None,
        render_mode: str | None = None,
        **settings: Any,
    ) -> None:
        self.render_mode = render_mode and one_of("render_mode", render_mode, RENDER_MODES)
        self.source = open_source(
            config, channels=channels, key=key, axes=axes, snr_range=snr_range, **settings
        )
        self.config = self.source.config
        self._problem: Problem | None = None
        self._paid: dict[str, Any] = {}
        self._link: Link | None = None
        if receiver != "model":
            from jbqa_env import hardware

            self._link = hardware.Link(receiver, self.config, **(receiver_options or {}))
        elif receiver_options:
            raise ValueError("receiver_options need hardware, such as receiver='bit-true'.")

    @property
    def problem(self) -> Problem:
        """The problem of the current episode."""
        if self._problem is None:
            raise gym.error.ResetNeeded("There is no problem yet. Call reset() first.")
        return self._problem

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return render(self.render_mode, self.problem, self._paid)

    def close(self) -> None:
        if self._link is not None:
            self._link.close()

    def _begin(self, seed: int | None, options: dict[str, Any] | None) -> None:
        super().reset(seed=seed)
        options = options or {}
        for name in options:
            one_of("reset option", name, ("channel", "problem"))
        if len(options) > 1:
            raise ValueError("Give the reset option 'channel' or 'problem', not both.")
        if "problem" in options:
            self._problem = self._checked_replay(options["problem"])
        else:
            self._problem = self.source.draw(self.np_random, options.get("channel"))
        self._paid = {}

    def _checked_replay(self, problem: object) -> Problem:
        if not isinstance(problem, Problem):
            raise ValueError("The option 'problem' takes a Problem. Pass an array as 'channel'.")
        for name, theirs in problem.config.to_dict().items():
            if name not in _SETTINGS_BEHIND_THE_GAINS and theirs != getattr(self.config, name):
                raise ValueError(
                    f"The problem has {name}={theirs!r}, but this environment has "
                    f"{getattr(self.config, name)!r}. Make it with config=problem.config."
                )
        return problem

    def _pay(
        self, codewords: IntArray, bits: IntArray, repaired: bool
    ) -> tuple[float, dict[str, Any]]:
        """The reward and the info for a feasible choice of codewords and bits."""
        outcome = control_powers(self.problem.gains[None], codewords[None], bits[None], self.config)
        reward, sum_rate = float(outcome.objective[0]), float(outcome.sum_rate[0])
        info: dict[str, Any] = {
            "ee": sum_rate / float(outcome.total_power[0]),
            "sum_rate": sum_rate,
            "codewords": codewords,
            "bits": bits,
            "powers": outcome.powers[0],
            "repaired": repaired,
        }
        if self._link is not None:
            allocation = Allocation(codewords, bits, outcome.powers[0])
            # A child stream leaves the sequence of channels the same as under the model.
            measured = self._link.measure(self.problem, allocation, self.np_random.spawn(1)[0])
            reward = measured.objective
            info |= {"model_ee": info["ee"], "ee": measured.ee, "sum_rate": measured.sum_rate}
        self._paid = info.copy()
        return reward, info
