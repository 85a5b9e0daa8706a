import shutil
import sys
from pathlib import Path
from typing import Annotated

import typer

from jbqa_cli import options
from jbqa_cli.terminal import print_table, progress_bar
from jbqa_env.base.outputs import check_free

suite = typer.Typer(
    help="The benchmark: fixed tasks, on which papers can compare their numbers.",
    no_args_is_help=True,
)


@suite.command("list")
def list_tasks() -> None:
    """Show the tasks."""
    from jbqa_studies import TASKS

    for name, task in TASKS.items():
        settings = ", ".join(f"{key}={value}" for key, value in task.options.items())
        print(f"{name:<14}{task.size} {'episodes' if task.tracks else 'problems'}: {task.asks}")
        if settings:
            print(f"{'':<14}{settings}")


@suite.command()
@options.with_run_flags
def run(
    method: Annotated[
        list[str],
        typer.Argument(
            help="A solver, a tracking rule, pretrained, a policy's folder, .zip, .onnx or "
            "module:function. Several are one method's training seeds."
        ),
    ],
    out: Annotated[
        Path | None, typer.Option(help="The .npz file for the result. With it, a run resumes.")
    ] = None,
    tasks: Annotated[
        list[str] | None, typer.Option("--tasks", "--task", help="May be repeated. Default: all.")
    ] = None,
    name: Annotated[str | None, typer.Option(help="The method's name in tables.")] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="A part of each task. It is not comparable.")
    ] = False,
    option: options.SolverOptions = None,
    *,
    run: options.Run,
) -> None:
    """Score a method. After an interruption, the same command resumes."""
    from jbqa_studies import run_suite

    cache = None if out is None else check_free(out).with_name(f"{out.name}.parts")
    if cache is not None and not all(map(_is_part, cache.rglob("*"))):
        raise ValueError(f"{cache} is in the way. Move it, or choose another --out.")
    run["cache"] = run["cache"] or cache
    try:
        with progress_bar("Running the suite") as bar:
            result = run_suite(
                method,
                options.joined(tasks),
                name=name,
                quick=quick,
                options=options.parse_solvers(method[0], option)[method[0]] if option else None,
                progress=bar.update,
                **run,
            )
    except KeyboardInterrupt:
        advice = "Run the same command again to resume." if out else "With --out, a run resumes."
        print(f"Interrupted. {advice}", file=sys.stderr)
        raise typer.Exit(130) from None
    print_table(result.table())
    if out is not None and cache is not None:
        result.save(out)
        shutil.rmtree(cache, ignore_errors=True)
        print(f"Wrote the result to {out}.")


def _is_part(path: Path) -> bool:
    return path.is_dir() or path.name.startswith(("rows-", "draft-"))


@suite.command()
def check(
    file: Annotated[Path, typer.Argument(help="A result, or a .mat or .npz file of decisions.")],
    task: Annotated[str | None, typer.Option(help="The task of such decisions.")] = None,
    index_base: Annotated[
        int | None, typer.Option(min=0, max=1, help="What their codewords count from.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="Save them as a result in this .npz file.")
    ] = None,
) -> None:
    """Score a file again from its decisions, without the method."""
    from jbqa_studies import check_result

    result = check_result(file, task, index_base)
    print_table(result.table())
    if out is not None:
        result.save(out)


@suite.command()
def table(
    files: Annotated[list[Path], typer.Argument(help="Results, or folders of them.")],
    markdown: Annotated[bool, typer.Option("--markdown", help="Print Markdown.")] = False,
) -> None:
    """Check several results, and rank them by their shares in percent."""
    from jbqa_studies import check_result
    from jbqa_studies.suite.results import as_markdown, ranking
    from jbqa_studies.tables import fitted_table

    paths = [
        each for path in files for each in (sorted(path.glob("*.npz")) if path.is_dir() else [path])
    ]
    if not paths:
        raise ValueError(f"{files[0]} holds no .npz file.")
    results = list(map(check_result, paths))
    for tracks in (False, True):
        methods, columns = ranking(results, tracks)
        if methods and markdown:
            print(as_markdown(results, tracks))
        elif methods:
            print_table(fitted_table({"method": methods}, columns))
    print("A mean needs all of a table's tasks. The time is in yardsticks, on the first.")


@suite.command()
def export(
    task: Annotated[str, typer.Argument(help="A task with single problems.")],
    out: Annotated[Path | None, typer.Argument(help="The .mat file. Default: TASK.mat.")] = None,
) -> None:
    """Write a task's problems for MATLAB or Octave."""
    from jbqa_studies import export_task

    export_task(task, out := check_free(out or f"{task}.mat"))
    print(f"Wrote {task} to {out}. Score your decisions with: jbqa suite check FILE.mat")
