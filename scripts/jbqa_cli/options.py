"""Options that several commands share."""

import dataclasses
import functools
import inspect
import json
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from jbqa_env import SystemConfig
from jbqa_env.base.checks import help_of
from jbqa_env.channels.readers.config_file import read_settings
from jbqa_env.system.defaults import FOLLOWERS, merged
from jbqa_env.tracking import TrackingSettings

Seed = Annotated[int, typer.Option(min=0, help="Seed of the random numbers.")]
FreshSeed = Annotated[
    int | None, typer.Option(min=0, help="Seed. Default: a fresh one, which is stored.")
]
TestSeed = Annotated[
    int | None,
    typer.Option(
        min=0, help="Seed. Default: a fixed series of test channels, which no other seed draws."
    ),
]
Workers = Annotated[int | None, typer.Option(min=1, help="Threads. Default: one per core.")]
Channels = Annotated[
    str | None, typer.Option(help="A file, munich or module:function. Default: the paper's model.")
]
Key = Annotated[str | None, typer.Option(help="The variable in the file that holds the channels.")]
Axes = Annotated[str | None, typer.Option(help="The file's axes, such as antenna,user,sample.")]
SnrRange = Annotated[
    tuple[float, float] | None,
    typer.Option(metavar="LOW HIGH", help="Draw each problem's SNR from this range, in dB."),
]
Objective = Annotated[
    str | None,
    typer.Option(help="The Python objective that the file was made under, as module:function."),
]
Policies = Annotated[
    list[str] | None,
    typer.Option(
        "--policy",
        metavar="[NAME=]A,B,C",
        help="A policy's folder or bundled name, a .zip, .onnx or module:function, or one for each "
        "training seed. May be repeated.",
    ),
]
Cache = Annotated[Path | None, typer.Option(help="A folder that keeps finished rows for reruns.")]
Scheduler = Annotated[str | None, typer.Option(help="The address of a Dask cluster to work on.")]
SolverOptions = Annotated[
    list[str] | None,
    typer.Option(
        "--option",
        metavar="METHOD.NAME=VALUE",
        help="A solver's option, such as search.effort=4 or fmp.starts=1. May be repeated.",
    ),
]

# The settings that the user has given. From a dataset, they may include its `snr_range`.
Settings = dict[str, Any]
Hardware = dict[str, Any]  # the values of `with_receiver_flags`
Run = dict[str, Any]  # the values of `with_run_flags`

_PANELS = {SystemConfig: "System", TrackingSettings: "Tracking"}


def with_run_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's `run` parameter by the flags that every caller of the runner takes."""
    flags = {
        "best_of": (int, 1, "Also run JBQA's policies as the best of so many samples."),
        "polish": (float, 0.0, "Also run them with a search of this effort."),
        "trust": (bool, False, "Let a .zip model run code from its files, such as its classes."),
        "cache": (Path, None, "A folder that keeps finished rows for reruns."),
        "workers": (int, None, "Threads. Default: one per core."),
        "scheduler": (str, None, "The address of a Dask cluster to work on."),
    }

    @functools.wraps(command)
    def wrapper(**values: Any) -> None:
        command(run={name: values.pop(name) for name in flags}, **values)

    more = [_flag(n, kind, text, "Running", usual) for n, (kind, usual, text) in flags.items()]
    return _replacing(wrapper, "run", more)


def with_receiver_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's `hardware` parameter by flags. It gets the keywords for a receiver."""
    flags = {
        "receiver": (list[str], "Measure through bit-true, rtl or an address. May be repeated."),
        "timeout": (float, "Seconds to wait for each answer. Default: 5."),
        "delay": (int, "The samples by which its output lags, as jbqa conform measures them."),
    }

    @functools.wraps(command)
    def wrapper(*, receiver: list[str] | None, impairments: dict[str, Any], **values: Any) -> None:
        own = given(timeout=values.pop("timeout"), delay=values.pop("delay"))
        own |= given(impairments=impairments or None)
        hardware = given(receiver_options=own or None)
        if receiver:
            hardware["receiver"] = receiver[0] if len(receiver) == 1 else receiver
        command(hardware=hardware, **values)

    more = [_flag(name, kind, text, "Hardware") for name, (kind, text) in flags.items()]
    more.append(_flag("impairments", dict, ""))
    return with_impairment_flags(_replacing(wrapper, "hardware", more))


def with_impairment_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's `impairments` parameter by a flag for each fault of a simulation."""
    flags = {
        "gain_error": "A simulated gain error. 0.1 is 10% too much.",
        "dc_offset": "A simulated DC offset, as a fraction of full scale.",
        "noise": "Simulated noise before the converters, as a fraction of full scale.",
        "stuck_bit": "A simulated code bit that stays at 1, or none.",
    }

    @functools.wraps(command)
    def wrapper(**values: Any) -> None:
        texts = given(**{name: values.pop(name) for name in flags})
        command(impairments={name: _parse_list(text) for name, text in texts.items()}, **values)

    each = " Give one value, or one for each chain."
    more = [_flag(name, str, text + each, "Hardware") for name, text in flags.items()]
    return _replacing(wrapper, "impairments", more)


def with_system_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's `settings` parameter by --config and a flag per `SystemConfig` field."""
    return _with_flags(command, SystemConfig)


def with_tracking_flags(command: Callable[..., None]) -> Callable[..., None]:
    """The same, and a flag per field of `TrackingSettings`."""
    return _with_flags(command, SystemConfig, TrackingSettings)


def given(**values: Any) -> dict[str, Any]:
    """The options that the user has set."""
    return {name: value for name, value in values.items() if value is not None}


def joined(lists: str | list[str] | None) -> str | None:
    """A flag that takes a list and may be repeated, as one list."""
    return lists if isinstance(lists, str | None) else ",".join(lists) if lists else None


def name_policies(flags: list[str] | None) -> dict[str, list[str]]:
    """{name: sources}, from entries like "PPO=a.zip,b.zip". A lone one is named after its file."""
    entries = list(map(_name_and_sources, flags or []))
    lone = [Path(sources[0]).name for name, sources in entries if not name]
    named = {}
    for name, sources in entries:
        short = Path(sources[0]).name
        name = name or (short if short and lone.count(short) == 1 else ",".join(sources))
        if name in named:
            raise ValueError(
                f"Two policies are named {name}. Name each as NAME=SOURCE, or join the training "
                "seeds of one with commas."
            )
        named[name] = sources
    return named


def _name_and_sources(flag: str) -> tuple[str, list[str]]:
    """A name may hold a comma or an equals sign, and so may a path. What exists decides."""
    readings = [("", flag)] + [(flag[:i], flag[i + 1 :]) for i, c in enumerate(flag) if c == "="]
    for name, text in readings:
        for sources in ([text], text.split(",")):
            if all(os.path.lexists(re.sub(r"(?<=\.zip)\+.*", "", each)) for each in sources):
                return name, sources
    is_no_file = re.search(r"=(pretrained[-\w]*|[\w.]+:[\w.]+)$", flag)
    name, text = readings[-1] if is_no_file else readings[:2][-1]
    return name, text.split(",")


def parse_grid(flags: list[str]) -> dict[str, list[Any]]:
    """{setting: values}, from entries like "snr_db=-10,0,10"."""
    grid = {}
    for flag in flags:
        name, equals, values = flag.partition("=")
        if not equals or (name := name.strip().replace("-", "_")) in grid:
            raise ValueError(
                f"Cannot use --vary {flag}. Name each setting once, as snr_db=-10,0,10."
            )
        parts = re.split(r"\s*,\s*", values.strip("[]() ,"))
        is_text = isinstance(getattr(SystemConfig, name, None), str)  # "true" is then a word.
        grid[name] = parts if is_text else list(map(_parse_value, parts))
    return grid


def _with_flags(command: Callable[..., None], *kinds: Any) -> Callable[..., None]:
    named = {spec.name: (spec, k) for k in kinds for spec in dataclasses.fields(k) if spec.metadata}
    fields = {spec: _PANELS[kind] for spec, kind in named.values()}
    lists = {spec.name for spec in fields if spec.metadata.get("each")}
    tables = {spec.name for spec in fields if spec.metadata.get("is_list")}
    texts = {spec.name for spec in fields if spec.default is None or spec.name == "snr_db"}

    @functools.wraps(command)
    def wrapper(*, config: Path | None, **values: Any) -> None:
        flags = given(**{spec.name: values.pop(spec.name) for spec in fields})
        for name in (lists | texts) & flags.keys():
            value = (_parse_list if name in lists | tables else _parse_value)(flags[name])
            flags[name] = [value] if name in tables and isinstance(value, int | float) else value
        if "snr_db" in flags and values.get("snr_range"):
            raise ValueError("Give --snr-db or --snr-range, not both.")
        settings = merged(read_settings(config) if config else {}, flags)
        if values.get("snr_range"):
            settings.pop("snr_range", None)  # That of a dataset gives way.
        command(settings=settings, **values)

    parameters = [_flag("config", Path, "A TOML file of these settings. Flags win over it.")]
    for spec, panel in fields.items():
        kind = str if spec.name in lists | texts else spec.type
        default = f"{spec.default}{FOLLOWERS.get(spec.name, '')}"
        parameters.append(_flag(spec.name, kind, f"{help_of(spec)} Default: {default}.", panel))
    return _replacing(wrapper, "settings", parameters)


def _replacing(
    wrapper: Callable[..., None], name: str, flags: list[inspect.Parameter]
) -> Callable[..., None]:
    """The wrapper of a command, which shows Typer these flags in place of one parameter."""
    own = inspect.signature(wrapper).parameters.values()
    parameters = [parameter for parameter in own if parameter.name != name] + flags
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


def parse_solvers(names: str, options: list[str] | None) -> dict[str, dict[str, Any]]:
    """{method: its options}, from "fmp,search" and entries like "search.effort=4"."""
    solvers: dict[str, dict[str, Any]] = {n.strip(): {} for n in names.split(",") if n.strip()}
    for option in options or []:
        target, equals, value = option.partition("=")
        method, _, name = target.rpartition(".")
        if not method and len(solvers) == 1:
            (method,) = solvers
        if not equals or method not in solvers:
            raise ValueError(
                f"Cannot use --option {option}. Write METHOD.NAME=VALUE, with one of the solvers "
                f"in use: {', '.join(solvers)}."
            )
        solvers[method][name.replace("-", "_")] = _parse_value(value)
    return solvers


def _flag(
    name: str, kind: Any, meaning: str, panel: str = "System", default: Any = None
) -> inspect.Parameter:
    spelling = [f"--{name}"] if default is False else []  # It has no --no- form.
    annotation = Annotated[
        kind | None, typer.Option(*spelling, help=meaning, rich_help_panel=panel)
    ]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
    )


def _parse_list(text: str) -> Any:
    """One value, or those of "10,10,23", with or without spaces and brackets."""
    values = [_parse_value(part) for part in re.split(r"\s*,\s*|\s+", text.strip("[]() ,"))]
    return values if len(values) > 1 else values[0]


def _parse_value(text: str) -> Any:
    """None, a number or a truth value if the text is one. Whoever uses it checks the type."""
    if text.lower() == "none":
        return None
    for parse in (int, float, json.loads):
        try:
            return parse(text.lower())
        except ValueError:
            continue
    return text
