"""A spectrum of many peaks, beside `least_squares` on all unknowns."""

import numpy as np
from scipy.optimize import least_squares

import parvarpro as pv
from scripts.benchmarks.measuring import in_turns, require


def compare(count, points):
    """Lorentzian lines, whose y holds the centres and then the widths."""
    random, t = np.random.default_rng(count), np.linspace(0, 8 * count, points)[:, None]

    def lines(y):
        return 1 / (1 + ((t - y[:count]) / y[count:]) ** 2)

    def slopes(y):
        z = (t - y[:count]) / y[count:]
        of_centres = 2 * z / y[count:] / (1 + z**2) ** 2
        return np.hstack([of_centres, of_centres * z])

    def derivatives(y):
        found = np.zeros((2 * count, points, count))
        found[np.arange(2 * count), :, np.arange(2 * count) % count] = slopes(y).T
        return found

    def sensitivity(y, x):
        return slopes(y) * np.tile(x, 2)

    true_y = np.r_[4 + 8 * np.arange(count) + random.uniform(-1, 1, count), random.uniform(0.6, 1.2, count)]
    b = lines(true_y) @ random.uniform(1, 3, count) + random.normal(0, 0.03, points)
    y0 = np.r_[true_y[:count] + random.uniform(-0.4, 0.4, count), np.ones(count)]

    def peer(has_jacobian):
        def jacobian(p):
            return np.hstack([sensitivity(p[:-count], p[-count:]), lines(p[:-count])])

        start = np.r_[y0, np.linalg.lstsq(lines(y0), b, rcond=None)[0]]
        keys = {"method": "lm", "xtol": 1e-10, "ftol": 1e-12, "jac": jacobian if has_jacobian else "2-point"}
        found = least_squares(lambda p: lines(p[:-count]) @ p[-count:] - b, start, **keys)
        variances = np.diag(np.linalg.inv(found.jac.T @ found.jac)) * 2 * found.cost / (points - 3 * count)
        return np.r_[found.x[:-count], np.sqrt(variances[:-count])]

    def ours(**given):
        result = pv.solve(pv.Problem(pv.MatrixModel(lines, **given), b), y0)
        return np.r_[result.y, result.y_std]

    tasks = {
        "bare": lambda: peer(False),
        "jacobian": lambda: peer(True),
        "no derivatives": ours,
        "derivatives": lambda: ours(derivatives=derivatives),
        "sensitivity": lambda: ours(sensitivity=sensitivity),
    }
    seconds, found = in_turns(tasks, 9)
    require(all(np.allclose(each, found["jacobian"], rtol=1e-4) for each in found.values()), f"{count} peaks")
    rivals = {"no derivatives": "bare", "derivatives": "jacobian", "sensitivity": "jacobian"}
    ratios = ", ".join(f"{name} {seconds[name] / seconds[rival]:.2f}" for name, rival in rivals.items())
    print(f"  {count} peaks, {points:,} points, times least_squares: {ratios}")


def peaks():
    for count, points in ((4, 500), (10, 2000), (25, 5000)):
        compare(count, points)


PARTS = {"peaks": peaks}
