"""What sleeping chains gain, and what a detector loses that knows only an estimate."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.recipes import FOR_STOCK_RL, RECIPES
from benchmarks.reporting import FIGURES, print_table
from jbqa_agents import sweep
from jbqa_env import Problem, evaluate, open_source
from jbqa_env.base.arrays import FloatArray
from jbqa_oracle import solve_many
from jbqa_oracle.runner.intervals import half_interval
from jbqa_studies.figures.curves import Curve, draw_curves
from jbqa_studies.figures.names import AXIS_NAMES, styles_of
from jbqa_studies.figures.page import column_figure, finish, print_style

_SNRS, _CHANNELS, _SEED = [-10, -5, 0, 5, 10, 15, 20], 64, 4242


def run() -> None:
    _sleep()
    header = [
        "mean EE of `search`",
        "no error",
        "true detector",
        "from the estimate",
        "and planned for it",
    ]
    print_table(header, _estimates())
    print_table(["at `snr_db=-10`", "mean EE", "awake chains"], _stock_ppo())


def _searched(**settings: Any) -> FloatArray:
    return np.array(
        [
            each.ee
            for each in solve_many(open_source(**settings).problems(_CHANNELS, _SEED), "search")
        ]
    )


def _sleep() -> None:
    fixed = np.array(
        [[_searched(snr_db=s, n_chains=m, avg_bits=24 / m) for m in range(1, 9)] for s in _SNRS]
    )
    sleeping, counts = (
        np.array([_searched(snr_db=s, min_bits=0) for s in _SNRS]),
        fixed.mean(axis=2).argmax(axis=1),
    )
    lines = {
        "Chains may sleep": sleeping,
        "Best fixed number of chains": fixed[range(len(_SNRS)), counts],
        "All 8 chains on": fixed[:, -1],
    }
    own, best, every = (values.mean(axis=1) for values in lines.values())
    print_table(
        [
            "SNR (dB)",
            "EE with sleep",
            "over all chains on",
            "over the best fixed number",
            "that number",
        ],
        (
            [
                snr,
                f"{own[i]:.2f}",
                f"{own[i] / every[i] - 1:+.1%}",
                f"{own[i] / best[i] - 1:+.1%}",
                counts[i] + 1,
            ]
            for i, snr in enumerate(_SNRS)
        ),
    )
    curves = {
        name: Curve(v.mean(axis=1), np.array(list(map(half_interval, v))))
        for name, v in lines.items()
    }
    with print_style():
        figure, (axes,) = column_figure([2])
        draw_curves(axes, "snr_db", _SNRS, curves, styles_of(curves, {}))
        axes.set_ylabel(AXIS_NAMES["ee"])
        finish(figure)
        figure.savefig(FIGURES / "ee-vs-sleep.png", dpi=170)


def _estimates() -> Iterator[list[str]]:
    for error_db in (-10, -5):
        trusting = open_source(csi_error_db=error_db, detector_csi="true").problems(
            _CHANNELS, _SEED
        )
        real = [Problem(p.channel, p.config.replace(detector_csi="estimate")) for p in trusting]
        solutions = solve_many(trusting, "search")
        unplanned = [evaluate(p, s.allocation) for p, s in zip(real, solutions, strict=True)]
        means = [
            np.mean([each.ee for each in scores])
            for scores in (solutions, unplanned, solve_many(real, "search"))
        ]
        yield [
            f"`csi_error_db={error_db}`",
            *(f"{mean:.2f}" for mean in (_searched().mean(), *means)),
        ]


def _stock_ppo() -> Iterator[list[str]]:
    recipe, settings = RECIPES["PPO, centered"], dict[str, Any](snr_db=-10)
    model = recipe.model("JBQA-Continuous-v0", 0, **FOR_STOCK_RL, **settings, min_bits=0)
    model.learn(recipe.steps)
    result = sweep(
        {"min_bits": [1]}, solvers="search", samples=256, seed=_SEED, **settings
    ).summary()
    result += sweep(
        {"min_bits": [0]}, {"PPO": model}, solvers="search", samples=256, seed=_SEED, **settings
    ).summary()
    for line in result:
        ee = f"{line['ee']:.2f} ± {line['ee_ci95']:.2f}"
        yield [
            f"{line['method']}, `min_bits={line['min_bits']}`",
            ee,
            f"{line['active_chains']:.1f}",
        ]
