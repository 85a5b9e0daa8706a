from pathlib import Path
from typing import Annotated

import typer

from jbqa_cli import options
from jbqa_cli.terminal import progress_bar
from jbqa_env.checks import one_of


@options.with_system_flags
def export(
    source: Annotated[
        str, typer.Argument(help="minari: a dataset. onnx: a policy, or pretrained.")
    ],
    out: Annotated[Path, typer.Argument(help="minari: a folder. onnx: a file.")],
    kind: Annotated[str, typer.Option("--format", help="minari or onnx.")],
    method: Annotated[
        str | None, typer.Option(help="minari: whose labels to play. Default: each row's best.")
    ] = None,
    sequential: Annotated[
        bool, typer.Option("--sequential", help="minari: episodes of JBQA-Sequential-v0.")
    ] = False,
    *,
    settings: options.Settings,
) -> None:
    """Export a dataset as Minari episodes, or a policy as ONNX for the system in the flags."""
    if one_of("format", kind, ("minari", "onnx")) == "minari":
        if settings:
            raise ValueError("A dataset brings its own system. Leave out the system flags.")
        _to_minari(source, out, method, sequential)
    elif method or sequential:
        raise ValueError("--method and --sequential apply to --format minari.")
    else:
        _to_onnx(source, out, settings)


def _to_minari(source: str, out: Path, method: str | None, sequential: bool) -> None:
    from jbqa_datasets import export_minari, open_dataset

    data = open_dataset(source)
    with progress_bar("Playing episodes", len(data)) as bar:
        export_minari(data, out, method=method, sequential=sequential, progress=bar.advance)
    if "channels" in data.env_options():
        print(f"The recovered environment draws its channels from {data.path}, so keep that there.")
    place = out.resolve()
    print(f"Wrote {len(data)} episodes to {out}. With MINARI_DATASETS_PATH={place.parent}, call")
    print(f"minari.load_dataset({place.name!r}).")


def _to_onnx(source: str, out: Path, settings: options.Settings) -> None:
    from jbqa_agents import export_onnx, load_policy

    config = load_policy(source).config.replace(**settings)
    with progress_bar("Tracing the graph"):
        difference = export_onnx(load_policy(source, config), out)
    print(f"Wrote {out}. ONNX Runtime's logits are within {difference:.1e} of torch's.")
