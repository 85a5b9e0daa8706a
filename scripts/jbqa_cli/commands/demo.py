import itertools
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from jbqa_cli import options
from jbqa_cli.terminal import print_table, progress_bar
from jbqa_env import open_source
from jbqa_env.base.outputs import check_free


def demo(
    out: Annotated[Path | None, typer.Option(help="A folder. Default: jbqa-demo.")] = None,
    train_rows: Annotated[int, typer.Option(min=1, help="Labels to learn from.")] = 4000,
    test_rows: Annotated[int, typer.Option(min=1, help="Unseen channels of each kind.")] = 100,
    seed: options.Seed = 0,
) -> None:
    """The whole loop in a few minutes: label channels, train a policy, score it, and plot."""
    folder = check_free(out or _first_free_name(), folder=True)

    from jbqa_agents import train_imitation
    from jbqa_datasets import Dataset, generate
    from jbqa_studies import compare, sweep

    def label(name: str, channels: str | None, rows: int, solvers: str, offset: int) -> Dataset:
        source = open_source(channels=channels)
        with progress_bar(f"Labeling {name}", rows) as bar:
            return generate(
                folder / name,
                source,
                rows,
                solvers=solvers,
                seed=seed + offset,
                progress=bar.advance,
            )

    training = label("train.h5", None, train_rows, "search", 0)
    with _tracking(folder / "tracking", min(test_rows, 4), seed) as tracked:
        with progress_bar("Training") as bar:
            policy = train_imitation(
                training, folder / "policy", epochs=4, seed=seed, progress=bar.update
            )
        for name, channels, report in (
            ("test.h5", None, "report"),
            ("munich.h5", "munich", "report-munich"),
        ):
            data = label(name, channels, test_rows, "fmp,search,rhc,leverage,best-action", 1)
            with progress_bar("Comparing") as bar:
                result = compare(data, {"policy": policy}, solvers=(), progress=bar.update)
            result.save(folder / report)
            print_table(result.table())
        with progress_bar("Sweeping") as bar:
            sweep(
                {"snr_db": [-10, 0, 10, 20]},
                {"Learned policy": policy},
                samples=min(test_rows, 24),
                seed=seed + 1,
                progress=bar.update,
            ).save(folder / "figure")
        with progress_bar("Tracking moving users", 1) as bar:
            table, errors = tracked.communicate()
            bar.advance(1)
    if tracked.returncode:
        raise ChildProcessError(f"jbqa track failed: {errors[-1000:]}")
    print(table)

    print(f"The policy is in {folder / 'policy'}. The plots are:")
    for plot in sorted(folder.rglob("*.png")):
        print(f"  {plot}")
    print(f"The figure for a paper is {folder / 'figure' / 'sweep.pdf'}.")


@contextmanager
def _tracking(out: Path, episodes: int, seed: int) -> Iterator[subprocess.Popen[str]]:
    """`jbqa track` in a process of its own, to compile on the core that training leaves idle."""
    flags = f"--policy pretrained-tracker --rules greedy,hold --speeds none --episodes {episodes}"
    command = [
        sys.executable,
        "-m",
        "jbqa_cli",
        "track",
        *flags.split(),
        f"--seed={seed}",
        f"--out={out}",
    ]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, errors="replace"
    ) as child:
        try:
            yield child
        finally:
            child.kill()


def _first_free_name() -> Path:
    names = itertools.chain(["jbqa-demo"], (f"jbqa-demo-{n}" for n in itertools.count(2)))
    return next(path for path in map(Path, names) if not path.exists())
