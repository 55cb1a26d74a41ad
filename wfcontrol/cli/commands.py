"""Each command parses its flags, calls one procedure and shows the result."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from ..errors import InputError, unknown
from . import wavefronts
from .flags import Device, Json, Out, Overrides, Seed, Setup

app = Typer(
    help="Closed-loop wavefront control for an optical bench, real or simulated.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


@app.command()
def demo(
    out: Annotated[Path | None, Option(metavar="DIR", help="Each run gets a folder in it.")] = None,
    seed: Seed = 0,
    overrides: Overrides = None,
    device: Device = "auto",
    as_json: Json = False,
) -> None:
    """Capture a stack, retrieve and correct its aberration, and focus: all on twins."""
    from .. import procedures
    from ..bench import open_bench
    from ..runs.recorder import unused
    from .display import print_result

    folders = {job: out and unused(out / job) for job in ("stack", "retrieve", "correct", "focus")}
    with open_bench("sim-telescope", seed=seed) as bench:
        stack = procedures.stack(bench, -2e-3, 2e-3, 9, device=device, out=folders["stack"])
        print_result(stack, as_json)
        print_result(
            procedures.retrieve(stack.folder, seed=seed, device=device, out=folders["retrieve"]),
            as_json,
        )
        print_result(procedures.correct(bench, device=device, out=folders["correct"]), as_json)
    focus(
        "sim-scattering",
        out=folders["focus"],
        seed=seed,
        overrides=overrides,
        device=device,
        as_json=as_json,
    )


@app.command()
def setups(name: Annotated[str | None, Argument(help="The setup to print.")] = None) -> None:
    """List the built-in setups, or print one to start from."""
    from ..bench.setup import built_in_setups

    texts = built_in_setups()
    if name is None:
        for each, text in texts.items():
            print(f"{each:<20}{text.splitlines()[0].removeprefix('#')}")
    elif name in texts:
        print(texts[name], end="")
    else:
        raise unknown("setup", name, texts)


@app.command()
def check(
    setup: Setup,
    home: Annotated[
        bool, Option("--home", help="Home the stage first. It may cross its whole travel.")
    ] = False,
    out: Out = None,
    seed: Seed = 0,
    overrides: Overrides = None,
    as_json: Json = False,
) -> None:
    """Open each device, and print its identity and limits. Nothing moves unasked."""
    from .. import procedures
    from ..bench import open_bench
    from .display import print_result

    with open_bench(setup, overrides or (), seed=seed) as bench:
        run = procedures.check(bench, home=home, out=out)
    print_result(run, as_json)


@app.command()
def focus(
    setup: Setup,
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
    from .display import counting_bar, print_result

    grid = None if segments is None else parse_size(segments)
    targets = [parse_point(text) for text in target or ()]
    with open_bench(setup, overrides or (), seed=seed) as bench, counting_bar("readings") as count:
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
            progress=lambda now: count(
                now.measurements, now.budget, f", enhancement {now.enhancement:.1f}"
            ),
        )
    print_result(run, as_json, bench.devices["slm"])


for command in (wavefronts.stack, wavefronts.retrieve, wavefronts.correct):
    app.command()(command)


@app.command()
def show(
    source: Annotated[Path, Argument(help="A run folder, or a .npy file of phases in radians.")],
    setup: Annotated[
        str | None, Option(metavar="NAME|FILE", help="[default: the setup that the run used]")
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Put a saved mask on the SLM, or a saved shape on the mirror."""
    from ..bench import open_bench
    from ..images import read_phases
    from ..procedures import showing
    from ..runs import load_run
    from ..units import size_of
    from .display import stay_open

    if source.suffix.lower() in (".npy", ".bmp", ".png", ".tif", ".tiff"):
        result, used = {"mask": read_phases(source)}, None
    else:
        run = load_run(source)
        result, used = run.result, run.header["setup"]
    if not result.keys() & {"mask", "command"}:
        raise InputError(f"The run in {source} has no mask or mirror shape. Choose another run.")
    if not (chosen := setup or used):
        raise InputError("A mask file does not say which bench it is for. Add --setup.")
    with open_bench(chosen, overrides or ()) as bench:
        if "mask" in result:
            showing.show(bench, result["mask"])
            print(f"The SLM shows the mask of {size_of(result['mask'].shape)} segments.")
        else:
            showing.hold_shape(bench, result["command"])
            print("The mirror has the run's shape.")
        stay_open(bench.devices["slm" if "mask" in result else "mirror"])


@app.command()
def report(run: Annotated[Path, Argument(help="A run folder.")]) -> None:
    """Write a run's report again, and print its path."""
    from ..reports import write_report
    from ..runs import load_run

    print(write_report(load_run(run)).absolute())
