"""The ask/tell protocol that every shaper follows."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Backend, HostArray
from ..errors import InputError

_T = TypeVar("_T")
Search: TypeAlias = Generator[HostArray, HostArray, _T]
"""A method written as a plain sequence of steps: `readings = yield masks`."""

_BATCH_PHASES = 2**20  # bounds the memory of one batch, and keeps it in the processor's cache


class Shaper(ABC):
    """Proposes masks and learns from their readings. It owns no loop and knows no device."""

    def __init__(self, segments: int, budget: int, seed: int, backend: Backend) -> None:
        self.segments = segments
        self.budget = budget
        self.measurements = 0
        # A stream of its own: a simulated medium drawn from the same seed must not show through.
        self._rng = np.random.default_rng([seed, *b"shaper"])
        self._backend = backend
        self._batch = max(1, _BATCH_PHASES // segments)
        self._best: HostArray = np.zeros(segments)
        self._steps = self._search()
        self._masks: HostArray | None = next(self._steps)
        self._asked = False

    @staticmethod
    def usual_budget(segments: int) -> int:
        """The readings that this method takes when it is given no budget."""
        return 3 * segments

    @property
    def done(self) -> bool:
        return self._masks is None

    @property
    def best(self) -> HostArray:
        """The best mask so far, (segments,) in radians."""
        return self._best % (2 * np.pi)

    def ask(self) -> HostArray:
        """The next masks to measure, (k, segments) in radians; the same ones until `tell`."""
        if self._masks is None:
            raise InputError("The shaper has spent its budget. Check `done` before `ask`.")
        self._asked = True
        return self._masks

    def tell(self, readings: ArrayLike) -> None:
        """Take one dark-subtracted reading, in any unit, for each of the masks asked for."""
        if self._masks is None or not self._asked:
            raise InputError("No masks are waiting for readings. Call `ask` before `tell`.")
        count = len(self._masks)
        values = np.array(readings, dtype=float)
        if values.shape not in ((count,), (count, 1)):
            raise InputError(f"Expected {count} readings, one a mask, not shape {values.shape}.")
        if not np.isfinite(values).all():
            raise InputError("A reading is NaN or infinite. Measure its mask again.")
        self.measurements += count
        self._asked = False
        try:
            self._masks = self._steps.send(values.ravel())
        except StopIteration:
            self._masks = None

    @property
    def _remaining(self) -> int:
        return self.budget - self.measurements

    @abstractmethod
    def _search(self) -> Search[None]:
        """Yield batches of masks within the budget, and keep `_best` up to date."""
