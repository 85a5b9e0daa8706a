import hashlib
import shutil
import sys
import textwrap
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from jbqa_cli import options
from jbqa_cli.terminal import print_table, progress_bar
from jbqa_env.base.checks import one_of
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
        print(f"{name:<18}{task.size} {'episodes' if task.tracks else 'problems'}: {task.asks}")
        if settings:
            print(f"{'':<18}{settings}")


@suite.command()
@options.with_run_flags
def run(
    method: Annotated[
        list[str],
        typer.Argument(
            help="A solver, a rule, pretrained, a policy's folder, .zip, .onnx or "
            "module:function. Several are one method's training seeds."
        ),
    ],
    out: Annotated[
        Path | None, typer.Option(help="The .npz file for the result. With it, a run resumes.")
    ] = None,
    tasks: Annotated[
        list[str] | None,
        typer.Option("--tasks", "--task", help="Names from jbqa suite list. Default: all."),
    ] = None,
    name: Annotated[str | None, typer.Option(help="The method's name in tables.")] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Run a sixteenth of each task, which is not comparable.")
    ] = False,
    option: options.SolverOptions = None,
    *,
    run: options.Run,
) -> None:
    """Score a method. After an interruption, the same command resumes."""
    from jbqa_studies import run_suite

    names = options.joined(tasks)
    solver_options = options.parse_solvers(method[0], option)[method[0]] if option else None
    parts = None
    if out is not None and run["cache"] is None:
        asked = [method, names, quick, solver_options, run["best_of"], run["polish"]]
        run["cache"] = parts = _folder_for(check_free(out), asked)
    elif out is not None:
        check_free(out)
    try:
        with progress_bar("Running the suite") as bar:
            result = run_suite(
                method,
                names,
                name=name,
                quick=quick,
                options=solver_options,
                progress=bar.update,
                **run,
            )
    except KeyboardInterrupt:
        advice = "With --out, and a version for your own code, a run resumes."
        if run["cache"] is not None and any(run["cache"].rglob("rows-*")):
            advice = "Run the same command again to resume."
        print(f"Interrupted. {advice}", file=sys.stderr)
        raise typer.Exit(130) from None
    print_table(result.table())
    if out is not None:
        result.save(out)
        print(f"Wrote the result to {out}.")
    if parts is not None:
        shutil.rmtree(parts, ignore_errors=True)
        with suppress(OSError):  # It may hold the rows of another command.
            parts.parent.rmdir()


def _folder_for(out: Path, asked: object) -> Path:
    """For the finished rows of this very command, so that no other one removes them."""
    folder = out.with_name(f"{out.name}.parts")
    if folder.is_file():
        raise ValueError(f"{folder} is in the way. Move it, or choose another --out.")
    return folder / hashlib.blake2b(repr(asked).encode(), digest_size=8).hexdigest()


@suite.command()
def check(
    files: Annotated[
        list[Path],
        typer.Argument(help="Results, or .mat or .npz files of decisions. Several are joined."),
    ],
    name: Annotated[str | None, typer.Option(help="The method's name in tables.")] = None,
    task: Annotated[str | None, typer.Option(help="The task of a file without task_id.")] = None,
    index_base: Annotated[
        int | None, typer.Option(min=0, max=1, help="Whether codewords count from 0 or from 1.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="Save them as a result in this .npz file.")
    ] = None,
) -> None:
    """Score a file again from its decisions, without the method."""
    from jbqa_studies import check_result

    if out is not None:
        check_free(out)
    result = check_result(files, task, index_base, name=name)
    print_table(result.table())
    if out is not None:
        result.save(out)


@suite.command()
def table(
    files: Annotated[list[Path], typer.Argument(help="Results, or folders of them.")],
    tasks: Annotated[
        list[str] | None, typer.Option("--tasks", "--task", help="Rank on these. Default: all.")
    ] = None,
    markdown: Annotated[bool, typer.Option("--markdown", help="Print Markdown.")] = False,
) -> None:
    """Check several results, and rank them by their shares in percent."""
    from jbqa_studies import TASKS, check_result
    from jbqa_studies.suite.ranking import LEGEND, as_markdown, ranking, task_groups
    from jbqa_studies.tables import fitted_table

    wanted = (options.joined(tasks) or ",".join(TASKS)).split(",")
    names = list(dict.fromkeys(one_of("task", name.strip(), TASKS) for name in wanted))
    paths = [
        each for path in files for each in (sorted(path.glob("*.npz")) if path.is_dir() else [path])
    ]
    if not paths:
        raise ValueError(f"{files[0]} holds no .npz file.")
    results = list(map(check_result, paths))
    if not any(name in result.entries for result in results for name in names):
        raise ValueError(f"None of these results has {' or '.join(names)}.")
    for group in task_groups(names):
        methods, columns = ranking(results, group)
        if methods and markdown:
            print(as_markdown(results, group))
        elif methods:
            print_table(fitted_table({"method": methods}, columns))
    print(textwrap.fill(LEGEND, 80))


@suite.command()
def export(
    task: Annotated[str, typer.Argument(help="A task with single problems.")],
    out: Annotated[Path | None, typer.Argument(help="The .mat file. Default: TASK.mat.")] = None,
) -> None:
    """Write a task's problems for MATLAB or Octave."""
    from jbqa_studies import export_task

    export_task(task, out := check_free(out or f"{task}.mat"))
    print(f"Wrote {task} to {out}. Score your decisions with: jbqa suite check FILE.mat")
