"""A Thorlabs KDC101 with a stage of 34304 counts a millimetre."""

import struct

from .axis import Axis, End, Refusal
from .controller import Send, StageController

_COUNT = 1e-3 / 34304
_PATIENCE = 50  # status messages between two keep-alives


class APT(StageController):
    baud = 115200
    ending = ""

    def __init__(self, axis: Axis) -> None:
        super().__init__(axis)
        self._stalled, self._unacknowledged = False, 0

    def split(self, data: bytes) -> int:
        if len(data) < 6:
            return 0
        length = 6 + (int.from_bytes(data[2:4], "little") if data[4] & 0x80 else 0)
        return length if len(data) >= length else 0

    def finished(self, end: End) -> None:
        self._stalled = end is End.STALLED
        if end is End.HOMED:
            self.send(bytes.fromhex("44 04 01 00 01 50"))
        else:
            self._report(0x0464 if end is End.ARRIVED else 0x0466)

    def hear(self, request: bytes, send: Send) -> None:
        axis, self.send = self.axis, send
        if request[4] & 0x7F != 0x50:
            return
        match int.from_bytes(request[:2], "little"):
            case 0x0005:
                self._say(0x0006, struct.pack("<i8sH4x60xHHH", 27000001, b"KDC101", 16, 1, 0, 1))
            case 0x0210:
                axis.enabled = request[3] == 1
            case 0x0411:
                self._say(0x0412, struct.pack("<Hi", 1, round(axis.position / _COUNT)))
            case 0x0443 if axis.enabled:
                axis.home()
            case 0x0448 | 0x0453 as kind if len(request) == 12:
                goal = int.from_bytes(request[8:], "little", signed=True) * _COUNT
                if (
                    axis.move(goal + axis.position * (kind == 0x0448), blind=True)
                    is Refusal.OUTSIDE
                ):
                    self._say(0x0081, struct.pack("<HH64s", kind, 43, b"Invalid parameter"))
            case 0x0465:
                axis.stop()
            case 0x0490:
                self._report(0x0491)
            case 0x0492:
                self._unacknowledged = 0

    def _report(self, kind: int) -> None:
        axis = self.axis
        flags = (
            (0x200 if axis.homing else 0x10) * axis.busy
            | 0x400 * axis.homed
            | 0x4000 * (self._stalled and not axis.enabled)
            | 0x80000000 * axis.enabled
        )
        self._unacknowledged += 1
        if self._unacknowledged <= _PATIENCE:
            self._say(kind, struct.pack("<Hi4xI", 1, round(axis.position / _COUNT), flags))

    def _say(self, kind: int, data: bytes) -> None:
        self.send(struct.pack("<HHBB", kind, len(data), 0x81, 0x50) + data)
