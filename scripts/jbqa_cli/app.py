"""The table of subcommands, and how their errors reach the user."""

import importlib
import io
import logging
import sys
import warnings
from typing import Annotated

import typer

from jbqa_env import __version__
from jbqa_env.base.extras import MissingExtraError
from jbqa_env.base.spelling import spelled_as_flags

# Each is a module of `jbqa_cli.commands`, with a function of the same name. They import torch,
# h5py and matplotlib only when they run, which keeps `jbqa --help` quick.
COMMANDS = (
    "demo",
    "solve",
    "generate",
    "merge",
    "verify",
    "info",
    "train",
    "evaluate",
    "sweep",
    "track",
    "suite",
    "reproduce",
    "raytrace",
    "channels",
    "export",
    "device",
    "conform",
    "calibrate",
    "core",
    "compile",
)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"jbqa {__version__}")
        raise typer.Exit


def _global_options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    pass


def build_app() -> typer.Typer:
    app = typer.Typer(
        help=f"JBQA {__version__}: joint beam and ADC bit allocation for mmWave receivers.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_global_options)
    for name in COMMANDS:
        command = getattr(importlib.import_module(f"jbqa_cli.commands.{name}"), name)
        if isinstance(command, typer.Typer):  # It has subcommands of its own.
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """Run the command. Bad input ends it with a short message and exit status 2."""
    logging.basicConfig(format="%(message)s")
    for stream in (sys.stdout, sys.stderr):  # A legacy code page has no Greek letters.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(), spelled_as_flags():
            warnings.showwarning = _show_warning
            build_app()(arguments, prog_name="jbqa")
    except (ValueError, OSError, MemoryError, MissingExtraError) as error:
        cause = f"Out of memory. {error}" if isinstance(error, MemoryError) else str(error)
        print(f"Error: {cause.strip() or type(error).__name__}", file=sys.stderr)
        raise SystemExit(2) from None
