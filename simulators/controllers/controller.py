"""What the server needs of a controller."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, TypeAlias

from .axis import Axis, End

Send: TypeAlias = Callable[[bytes], None]


class Controller:
    baud: ClassVar[int | None] = None
    """None if any rate will do."""
    serial: ClassVar[bool] = True
    request: ClassVar[bytes] = rb"[^\n]*\n"
    ending: ClassVar[str] = "\r\n"

    def split(self, data: bytes) -> int:
        """The length of the first request in `data`; 0 while it is not whole."""
        match = re.match(self.request, data)
        return match.end() if match else 0

    def hear(self, request: bytes, send: Send) -> None:
        self.send = send
        if (reply := self.answer(request.decode("latin-1").strip(" \r\n"))) is not None:
            send((reply + self.ending).encode("latin-1"))

    def answer(self, command: str) -> str | None:
        """For a controller that speaks text."""
        raise NotImplementedError

    def tick(self) -> None:
        """Called often, and before each request."""


class StageController(Controller, ABC):
    def __init__(self, axis: Axis) -> None:
        self.axis = axis

    def tick(self) -> None:
        if end := self.axis.ended():
            self.finished(end)

    @abstractmethod
    def finished(self, end: End) -> None: ...


def number(text: str) -> float | None:
    try:
        return value if math.isfinite(value := float(text)) else None
    except ValueError:
        return None
