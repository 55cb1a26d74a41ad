"""The command line. Heavy modules load inside the commands, so that help comes at once."""

import signal
import sys

from ..errors import Cancelled, InputError, WfcontrolError
from .commands import app


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # ends a run as Ctrl-C does
    try:
        app(prog_name="wfcontrol")
    except (WfcontrolError, OSError) as error:
        print(error, file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 130 if isinstance(error, Cancelled) else 1)
