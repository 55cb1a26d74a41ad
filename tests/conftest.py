import os
from contextlib import ExitStack
from pathlib import Path

import array_api_strict
import pytest

from wfcontrol.arrays import Backend, choose_backend
from wfcontrol.bench import open_bench
from wfcontrol.errors import InputError

pytest.register_assert_rewrite("wfcontrol.testing")

SMALL = ["slm.size=32x32", "camera.size=16x12"]
IDEAL = [
    "slm.bend=0rad",
    "camera.bits=12",
    "medium.brightness=40/ms",
    "medium.flicker=0",
    "medium.unmodulated=0",
    "medium.decorrelation=none",
    "camera.shot_noise=false",
    "camera.read_noise=0",
    "detector.shot_noise=false",
    "detector.read_noise=0",
]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def benches():
    with ExitStack() as stack:
        yield lambda *arguments, seed: stack.enter_context(open_bench(*arguments, seed=seed))


@pytest.fixture
def twin(benches):
    """Opens a small `sim-scattering`; `ideal` takes away its noise and flaws."""

    def open_twin(*overrides, ideal=False, seed=0, setup="sim-scattering"):
        return benches(setup, [*SMALL, *(IDEAL if ideal else []), *overrides], seed=seed)

    return open_twin


@pytest.fixture
def imaging(benches):
    return lambda name, *overrides, seed=0: benches(f"sim-{name}", overrides, seed=seed)


@pytest.fixture(scope="session")
def data(pytestconfig):
    folder = os.environ.get("WFCONTROL_DATA")
    if not folder or not (path := Path(pytestconfig.invocation_params.dir, folder)).is_dir():
        pytest.skip("needs measured data: set WFCONTROL_DATA to its folder")
    return path


@pytest.fixture(params=["strict", "cupy"])
def backend(request):
    """A device from which no array reaches NumPy by accident."""
    if request.param == "strict":
        devices = array_api_strict.Device("device1"), array_api_strict.Device("CPU_DEVICE")
        return Backend("strict", array_api_strict, *devices)
    try:
        return choose_backend("gpu")
    except InputError:
        pytest.skip("needs CuPy and a GPU")
