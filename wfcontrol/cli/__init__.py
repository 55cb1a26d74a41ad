"""The command line. Heavy modules load inside the commands, so that help comes at once."""

import signal
import sys

from ..errors import Cancelled, InputError, WfcontrolError
from .commands import app


def main() -> None:
    for name in ("SIGTERM", "SIGHUP"):  # these end a run as Ctrl-C does, unless nohup says not
        if hasattr(signal, name) and signal.getsignal(signal.Signals[name]) is signal.SIG_DFL:
            signal.signal(signal.Signals[name], signal.default_int_handler)
    try:
        app(prog_name="wfcontrol")
    except (WfcontrolError, OSError) as error:
        cure = ". Check the path, its permissions and the room on its disk."
        print(f"{error}{cure * isinstance(error, OSError)}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 130 if isinstance(error, Cancelled) else 1)
