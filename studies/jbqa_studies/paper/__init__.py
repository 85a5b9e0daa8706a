"""The paper's figures and claims, recomputed."""

from jbqa_env import SystemConfig
from jbqa_env.base.checks import whole_number
from jbqa_env.base.outputs import PathLike, new_output, optional_plot
from jbqa_oracle.runner.jobs import Progress, Runner
from jbqa_studies.paper.claims import Claim, check_claims, to_markdown
from jbqa_studies.paper.experiments import run_experiments
from jbqa_studies.paper.figures import draw_figures

__all__ = ["Claim", "check_claims", "reproduce"]


def reproduce(
    out: PathLike,
    config: SystemConfig | None = None,
    *,
    samples: int | None = None,
    quick: bool = False,
    seed: int = 0,
    workers: int | None = None,
    progress: Progress = lambda done, total: None,
    cache: PathLike | None = None,
    scheduler: str | None = None,
) -> list[Claim]:
    """Write each figure's CSV and PNG, and claims.md, into a new folder.

    Args:
        samples: channels per point; by default 100, or 6 in quick mode.
        quick: fewer points too.
        cache, scheduler: as for `sweep`, whose results it shares.
    """
    samples = whole_number("samples", (6 if quick else 100) if samples is None else samples, 2)
    seed = whole_number("seed", seed, 0)
    config = config or SystemConfig()
    if config.n_user_antennas > 1 or not config.chains_are_alike:
        raise ValueError(
            "The figures sweep the chains and the users' antennas themselves. Leave out "
            "n_user_antennas, and give one min_bits and one max_bits for all chains."
        )
    runner = Runner(
        cache=cache, workers=workers, scheduler=scheduler, progress=progress, is_timed=False
    )
    with new_output(out, folder=True) as draft:
        run_experiments(draft, config, samples, quick, seed, runner)
        with optional_plot("The figures"):
            draw_figures(draft)
        claims = check_claims(draft)
        (draft / "claims.md").write_text(to_markdown(claims), encoding="utf-8")
    return claims
