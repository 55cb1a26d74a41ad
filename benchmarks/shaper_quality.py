"""Mean fraction of the optimum at N = 1024, beside OpenWFS on the same media and budgets."""

import numpy as np
from common import fraction, gaussian_medium, light
from openwfs.algorithms import DualReference, FourierDualReference, StepwiseSequential
from scipy.linalg import hadamard

from wfcontrol.shaping import make_shaper

SIDE, MEDIA = 32, 20
N = SIDE**2
CASES = {
    "2N, no noise": (2 * N, lambda x, rng: x),
    "3N, no noise": (3 * N, lambda x, rng: x),
    "3N, read noise": (3 * N, lambda x, rng: rng.normal(x, 1)),
    "3N, shot noise": (3 * N, lambda x, rng: rng.poisson(x)),
    "3N, flicker": (3 * N, lambda x, rng: rng.normal(x, np.hypot(0.02 * x, 0.1))),
}


class PeerBench:
    """As much of an SLM and a detector as OpenWFS's algorithms use."""

    data_shape = ()

    def __init__(self, measure):
        self.measure = measure

    def set_phases(self, phases):
        self.phases = np.zeros(N)
        self.phases[: phases.size] = phases.ravel()

    def trigger(self, out):
        out[...] = self.measure(self.phases)

    def wait(self):
        pass


def ours(method):
    def run(measure, budget, seed):
        shaper = make_shaper(method, segments=N, budget=budget, seed=seed)
        while not shaper.done:
            shaper.tell(measure(shaper.ask()))
        return shaper.best

    return run


def peer(make):
    def run(measure, budget, seed):
        bench = PeerBench(measure)
        algorithm = make(budget, feedback=bench, slm=bench, phase_steps=3)
        bench.set_phases(-np.angle(algorithm.execute().t))
        return bench.phases

    return run


def peer_hadamard(passes):
    def make(budget, **devices):
        half = np.pi * (hadamard(N // 2) < 0).reshape(-1, SIDE, SIDE // 2)[: budget // 3 // passes]
        patterns = np.concatenate([half, half], axis=2)
        right = np.indices((SIDE, SIDE))[1] >= SIDE // 2
        return DualReference(
            phase_patterns=(patterns, patterns), group_mask=right, iterations=passes, **devices
        )

    return make


def peer_fourier(budget, **devices):
    """Its modes fill a disc, and repeat themselves beyond half the side."""
    radius = min(np.sqrt(budget / 3 / np.pi) - 0.5, SIDE / 2 - 0.01)
    return FourierDualReference(slm_shape=(SIDE, SIDE), k_radius=radius, **devices)


def peer_stepwise(budget, **devices):
    return StepwiseSequential(n_x=SIDE, n_y=budget // 3 // SIDE, **devices)


METHODS = {
    "`adaptive`": ours("adaptive"),
    "`hadamard`": ours("hadamard"),
    "`sequential`": ours("sequential"),
    "OpenWFS dual reference, Hadamard": peer(peer_hadamard(2)),
    "OpenWFS the same, three passes": peer(peer_hadamard(3)),
    "OpenWFS dual reference, Fourier": peer(peer_fourier),
    "OpenWFS stepwise sequential": peer(peer_stepwise),
}


def trial(method, budget, noise, seed):
    rng = np.random.default_rng(seed)
    t, scale, spent = gaussian_medium(N, rng), 10 ** rng.uniform(-6, 6), []

    def measure(masks):
        spent.append(masks.size // N)
        return scale * noise(light(masks, t), rng)

    mask = method(measure, budget, seed)
    assert sum(spent) <= budget
    return fraction(mask, t)


print("| Method", *CASES, sep=" | ", end=" |\n")
for name, method in METHODS.items():
    means = (np.mean([trial(method, *case, s) for s in range(MEDIA)]) for case in CASES.values())
    print(f"| {name}", *(f"{mean:.3f}" for mean in means), sep=" | ", end=" |\n", flush=True)
