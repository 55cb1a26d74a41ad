"""The simulated cases of Qi et al. and Li et al., and the wavefronts that they measured.

With the arguments `0 2` and `1 2`, two processes share the cases.
"""

import sys

import numpy as np
import oracle as o
from common import retrieve_quietly

TRIALS = 100
QI = [(5, 0.1), (5, 0.5), (5, 1.0), (8, 0.3), (8, 1.0)]
LI = [(7, 0.25), (7, 0.5), (12, 0.25), (12, 0.5), (16, 0.35), (20, 0.25), (24, 0.1)]
MEASURED = [  # fringe terms from the fifth: Qi's Table 1, and Li's Table 4
    [0.621, -0.339, 0.137, -0.021],
    [0.395, -0.278, 0.112, -0.026],
    [0.345, -0.257, 0.102, -0.020],
    [0.574, -0.264, 0.127, -0.016],
    [-0.0943, -0.0215, -0.0018, 1.1176, -0.4244, 0.1845, -0.0390, 0.0069, -0.0013, -0.0034],
    [0.0474, -0.0803, 0.0396, 0.3782, -0.3286, 0.1177, -0.0312, 0.0054, 0.0068, 0.0011],
    [-0.1064, -0.1917, 0.1451, 0.7738, 0.0586, 0.1378, 0.0179, 0.0008, 0.0021, 0.0018],
]
fine = o.Oracle(o.TELESCOPE, o.PAIR)
matched = o.Oracle(o.TELESCOPE, o.PAIR, samples=96, hard=True)


def trial(count, limit, noise, seed, oracle=fine, **options):
    rng = np.random.default_rng([count, seed])
    truth = o.from_fringe(rng.uniform(-limit, limit, count))
    frames = o.with_noise(oracle.frames(truth), noise, rng)
    return truth, retrieve_quietly(
        frames, **o.TELESCOPE, z=o.PAIR, modes=o.last_noll(truth), **options
    )


def case(count, limit, noise):
    trials = [trial(count, limit, noise, seed) for seed in range(TRIALS)]
    rmse = np.array([o.fringe_rmse(run, truth) for truth, run in trials])
    trusted, seconds = np.array(
        [[run.summary[k] for _, run in trials] for k in ("trusted", "seconds")]
    )
    cells = [count, limit, f"{noise:.1%}", np.sum(rmse < 0.01), int(trusted.sum())]
    cells += [
        int(trusted @ (rmse >= 0.01)),
        f"{np.median(rmse):.1e}",
        f"{np.median(seconds):.2f} s",
    ]
    if noise:
        errors = np.array([o.errors(run, truth) for truth, run in trials])
        sigmas = np.array([o.errors(run, truth, "sigma_nm") for truth, run in trials])
        bounds = np.array([o.cramer_rao(fine, truth, noise) for truth, _ in trials[:40]])
        cells += [
            f"{np.sqrt(np.mean((errors[:40] / bounds) ** 2)):.2f}",
            f"{np.mean(abs(errors) < sigmas):.0%}",
        ]
    else:
        exact = (trial(count, limit, 0, seed, matched, pupil_samples=96) for seed in range(11))
        cells += ["", "", f"{np.median([o.fringe_rmse(run, truth) for truth, run in exact]):.1e}"]
    print("|", " | ".join(map(str, cells)), "|", flush=True)


print(
    "| Modes | Within | Noise | Right | Trusted | Wrong but trusted | Median RMSE | Median time ",
    end="",
)
print("| Error over bound | Covered | Median RMSE, matched |")
cases = [(*each, noise) for each in QI for noise in (0.01, 0.003, 0)] + [(*each, 0) for each in LI]
part, parts = map(int, sys.argv[1:] or (0, 1))
for each in cases[part::parts]:
    case(*each)

rmses = []
for seed, values in enumerate(MEASURED * 10):
    rng, truth = np.random.default_rng(seed), o.from_fringe(values, first=5)
    off_centre = dict(zip([(1, 1), (1, -1)], rng.uniform(-2, 2, 2), strict=True))  # to 18 pixels
    frames = o.with_noise(fine.frames(truth | off_centre), 0.003, rng) + 300
    rmses.append(o.fringe_rmse(retrieve_quietly(frames, **o.TELESCOPE, z=o.PAIR), truth))
print(f"The measured sets: mean RMSE {np.mean(rmses):.4f} waves, at worst {np.max(rmses):.4f}")
