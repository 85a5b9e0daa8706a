from pathlib import Path
from typing import Annotated, Any

import typer

from jbqa_cli import options
from jbqa_cli.terminal import progress_bar
from jbqa_env.base.checks import one_of


@options.with_system_flags
def export(
    source: Annotated[
        str, typer.Argument(help="A dataset for Minari, or a policy's folder or name for ONNX.")
    ],
    out: Annotated[Path, typer.Argument(help="A folder for Minari, or a file for ONNX.")],
    kind: Annotated[str, typer.Option("--format", help="The format: minari or onnx.")],
    method: Annotated[
        str | None, typer.Option(help="For Minari, the solver to play. Default: each row's best.")
    ] = None,
    sequential: Annotated[
        bool, typer.Option("--sequential", help="For Minari, play JBQA-Sequential-v0.")
    ] = False,
    continuous: Annotated[
        bool, typer.Option("--continuous", help="For Minari, play JBQA-Continuous-v0.")
    ] = False,
    observation: Annotated[
        str | None, typer.Option(help="For Minari: gains, magnitudes or features.")
    ] = None,
    reward: Annotated[str | None, typer.Option(help="For Minari: objective or relative.")] = None,
    powers: Annotated[
        str | None, typer.Option(help="For Minari: env, or agent with --continuous.")
    ] = None,
    *,
    settings: options.Settings,
) -> None:
    """Export a dataset as Minari episodes, or a policy as ONNX for the system in the flags."""
    play = options.given(method=method, observation=observation, reward=reward, powers=powers)
    play |= options.given(sequential=sequential or None, continuous=continuous or None)
    if one_of("format", kind, ("minari", "onnx")) == "minari":
        if settings.keys() - {"objective"}:
            raise ValueError("A dataset brings its own system. Leave out the system flags.")
        _to_minari(source, out, play, settings.get("objective"))
    elif play:
        raise ValueError(f"Options such as --{next(iter(play))} apply to --format minari.")
    else:
        _to_onnx(source, out, settings)


def _to_minari(source: str, out: Path, play: dict[str, Any], objective: str | None) -> None:
    from jbqa_datasets import export_minari, open_dataset
    from jbqa_datasets.minari_export import minari_place

    data = open_dataset(source, objective=objective)
    with progress_bar("Playing episodes", len(data)) as bar:
        place = export_minari(data, out, progress=bar.advance, **play).resolve()
    if "channels" in data.env_options():
        print(f"The recovered environment draws its channels from {data.path}, so keep that there.")
    dataset_id = minari_place(place)[1]
    name = dataset_id if place.as_posix().endswith(dataset_id) else place.name
    root = place.parents[name.count("/")]
    print(f"Wrote {len(data)} episodes to {place}. With MINARI_DATASETS_PATH={root}, call")
    print(f"minari.load_dataset({name!r}).")


def _to_onnx(source: str, out: Path, settings: options.Settings) -> None:
    from jbqa_agents import export_onnx, load_policy

    settings.pop("snr_range", None)  # An observation shows the SNR.
    config = load_policy(source).config.replace(**settings)
    with progress_bar("Tracing the graph"):
        difference = export_onnx(load_policy(source, config), out)
    print(f"Wrote {out}. ONNX Runtime's logits are within {difference:.1e} of torch's.")
