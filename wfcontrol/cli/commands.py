"""Each command parses its flags, calls one procedure and shows the result."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from ..errors import InputError, unknown

app = Typer(
    help="Closed-loop wavefront control for an optical bench, real or simulated.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Out = Annotated[Path | None, Option(metavar="DIR", help="A new folder for the run.")]
Seed = Annotated[
    int, Option(metavar="N", help="Decides the probes, and a twin's medium and noise.")
]
Overrides = Annotated[
    list[str] | None,
    Option("--set", metavar="TABLE.KEY=VALUE", help="Change the setup. Repeatable."),
]
Device = Annotated[str, Option(metavar="auto|cpu|gpu", help="Where to compute.")]
Json = Annotated[bool, Option("--json", help="Print the result as one line of JSON.")]


@app.command()
def demo(
    out: Annotated[Path | None, Option(metavar="DIR", help="The run goes to DIR/focus.")] = None,
    seed: Seed = 0,
    overrides: Overrides = None,
    device: Device = "auto",
    as_json: Json = False,
) -> None:
    """Focus through a simulated medium, and write a report."""
    folder = out and out / "focus"
    focus(
        "sim-scattering", out=folder, seed=seed, overrides=overrides, device=device, as_json=as_json
    )


@app.command()
def setups(name: Annotated[str | None, Argument(help="The setup to print.")] = None) -> None:
    """List the built-in setups, or print one to start from."""
    from ..bench.setup import built_in_setups

    texts = built_in_setups()
    if name is None:
        for each, text in texts.items():
            print(f"{each:<16}{text.splitlines()[0].removeprefix('#')}")
    elif name in texts:
        print(texts[name], end="")
    else:
        raise unknown("setup", name, texts)


@app.command()
def focus(
    setup: Annotated[str, Argument(help="A TOML file, or a built-in name such as sim-scattering.")],
    method: Annotated[
        str, Option(metavar="adaptive|hadamard|sequential", help="How to search.")
    ] = "adaptive",
    segments: Annotated[
        str | None, Option(metavar="WIDTHxHEIGHT", help="The grid on the SLM.  [default: 32x32]")
    ] = None,
    budget: Annotated[
        int | None, Option(metavar="N", help="Readings for the search.  [default: 3 a segment]")
    ] = None,
    target: Annotated[
        list[str] | None, Option(metavar="X,Y", help="The camera pixel.  [default: the centre]")
    ] = None,
    radius: Annotated[float, Option(metavar="PIXELS", help="Sum a disc around the target.")] = 0,
    sensor: Annotated[
        str | None, Option(metavar="camera|detector", help="[default: the camera, if there is one]")
    ] = None,
    out: Out = None,
    seed: Seed = 0,
    overrides: Overrides = None,
    device: Device = "auto",
    as_json: Json = False,
) -> None:
    """Focus light through a scattering medium."""
    from .. import procedures
    from ..bench import open_bench
    from ..units import parse_point, parse_size
    from .display import print_result, progress_bar

    grid = None if segments is None else parse_size(segments)
    targets = [parse_point(text) for text in target or ()]
    with open_bench(setup, overrides or (), seed=seed) as bench, progress_bar() as progress:
        run = procedures.focus(
            bench,
            method=method,
            segments=grid,
            budget=budget,
            targets=targets,
            radius=radius,
            sensor=sensor,
            device=device,
            out=out,
            progress=progress,
        )
    print_result(run, as_json)


@app.command()
def show(
    source: Annotated[Path, Argument(help="A run folder, or a .npy file of phases in radians.")],
    setup: Annotated[
        str | None, Option(metavar="NAME|FILE", help="[default: the setup that the run used]")
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Put a saved mask on the SLM."""
    from .. import procedures
    from ..bench import open_bench
    from ..files import read_phases
    from ..runs import load_run
    from ..units import size_of

    if source.suffix.lower() in (".npy", ".bmp", ".png", ".tif", ".tiff"):
        mask, used = read_phases(source), None
    else:
        run = load_run(source)
        if "mask" not in run.result:
            raise InputError(f"The run in {source} ended before it had a mask. Choose another run.")
        mask, used = run.result["mask"], run.header["setup"]
    if not (chosen := setup or used):
        raise InputError("A mask file does not say which bench it is for. Add --setup.")
    with open_bench(chosen, overrides or ()) as bench:
        procedures.show(bench, mask)
    print(f"The SLM shows the mask of {size_of(mask.shape)} segments.")


@app.command()
def report(run: Annotated[Path, Argument(help="A run folder.")]) -> None:
    """Write a run's report again, and print its path."""
    from ..reports import write_report
    from ..runs import load_run

    print(write_report(load_run(run)).absolute())
