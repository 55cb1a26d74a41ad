"""The flags that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Setup = Annotated[str, Argument(help="A TOML file, or a name from `wfcontrol setups`.")]
Out = Annotated[Path | None, Option(metavar="DIR", help="A new folder for the run.")]
Seed = Annotated[int, Option(metavar="N", help="Decides all that is random, a twin included.")]
Overrides = Annotated[
    list[str] | None,
    Option("--set", metavar="TABLE.KEY=VALUE", help="Change the setup. Repeatable."),
]
Device = Annotated[str, Option(metavar="auto|cpu|gpu", help="Where to compute.")]
Json = Annotated[bool, Option("--json", help="Print each result as one line of JSON.")]
