"""The table of subcommands, and how their errors reach the user."""

import importlib
import logging
import sys

import typer

from jbqa_env import __version__
from jbqa_env.base.extras import MissingExtraError

# Each is a module of `jbqa_cli.commands`, with a function of the same name. They import torch,
# h5py and matplotlib only when they run, which keeps `jbqa --help` quick.
COMMANDS = (
    "demo",
    "solve",
    "generate",
    "verify",
    "info",
    "train",
    "evaluate",
    "track",
    "reproduce",
    "raytrace",
    "channels",
    "export",
    "device",
    "conform",
)


def build_app() -> typer.Typer:
    app = typer.Typer(
        help=f"JBQA {__version__}: joint beam and ADC bit allocation for mmWave receivers.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
    )
    for name in COMMANDS:
        app.command(name)(getattr(importlib.import_module(f"jbqa_cli.commands.{name}"), name))
    return app


def main(arguments: list[str] | None = None) -> None:
    """Run the command. Bad input ends it with a short message and exit status 2."""
    logging.basicConfig(format="%(message)s")
    try:
        build_app()(arguments, prog_name="jbqa")
    except (ValueError, OSError, MemoryError, MissingExtraError) as error:
        cause = f"Out of memory. {error}" if isinstance(error, MemoryError) else str(error)
        print(f"Error: {cause.strip() or type(error).__name__}", file=sys.stderr)
        raise SystemExit(2) from None
