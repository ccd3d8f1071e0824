"""How `deblur` copes with bad pixels, counts, known blurs, display curves and volumes. See docs/deblurring.md."""

import time
import warnings

import numpy as np
import scipy.ndimage
import scipy.signal
from skimage import restoration

import parvarpro as pv
from tests.imaging import detectors
from tests.imaging.scenes import error, observed, photograph

SCENES = ("small_camera", "small_astronaut")
_STACK = (48, 64, 64)


def _faults(b):
    """The data with each kind of fault."""
    rng, side = np.random.default_rng(1), min(b.shape)
    places, rows, columns = tuple(rng.integers(0, side, (2, 25))), *np.indices(b.shape)
    hot, bright = b.copy(), b.copy()
    hot[places], bright[places] = 64.0, 1.0
    return {
        "25 hot pixels": hot,
        "25 white pixels": bright,
        "a missing column": np.where(columns == 131, np.nan, b),
        "a dead column": np.where(columns == 131, 0.0, b),
        "a fifth missing": np.where(rng.random(b.shape) < 0.2, np.nan, b),
        "a hole of radius 20": np.where(np.hypot(rows - 90, columns - 70) < 20, np.nan, b),
        "5% saturated": np.minimum(b, np.quantile(b, 0.95)),
    }


def bad_pixels():
    changes = {}
    for name in SCENES:
        b, truth = observed(photograph(name), 2.5, 0.01)
        clean = pv.deblur(b)
        for fault, data in _faults(b).items():
            result = pv.deblur(data)
            change = result.y[0] / clean.y[0] - 1, error(result.x, truth) / error(clean.x, truth) - 1
            changes.setdefault(fault, []).append(change)
    for fault, rows in changes.items():
        widths, errors = np.transpose(rows)
        print(f"  {fault:20} σ", *(f"{each:+.1%}" for each in widths), " error", *(f"{each:+.1%}" for each in errors))


def lines():
    rows = []
    for sigma in (1.2, 2.0, 3.0, 4.5):
        for seed, (level, flux) in enumerate([(3, 5e4), (30, 5e4), (30, 1e6), (300, 2e5), (3000, 1e6)]):
            known = detectors.spectrum(sigma, level, flux, seed)
            result = pv.deblur(known.counts, nonnegative=True, likelihood="poisson")
            x, is_doubtful = result.x, any(each.is_doubt for each in result.warnings)
            flux_error = np.abs(known.flux_errors(x)).max()
            rows.append(
                (abs(result.y[0] / sigma - 1), flux_error, known.dip(x), known.roughness(x), -x.min(), is_doubtful)
            )
    off, flux_error, dip, roughness, depth, _ = np.max(rows, axis=0)
    print(
        f"  {len(rows)} spectra, at worst: σ off by {off:.1%}, a flux by {flux_error:.1%}, the dip between the pair "
        f"{dip:.2f}, the baseline off by {roughness:.1f} deviations, the least value {-depth:g}; "
        f"{sum(row[-1] for row in rows)} with a warning"
    )


def stars():
    counts, fluxes = detectors.star_field(128, 2.0)
    for options in ({}, {"nonnegative": True}, {"nonnegative": True, "likelihood": "poisson"}):
        start, result = time.process_time(), pv.deblur(counts, **options)
        off = np.abs(detectors.fluxes_by_square(result.x) / fluxes - 1).max()
        print(
            f"  {options}: σ = {result.y[0]:.2f}, the least value {result.x.min():.0f}, "
            f"a flux off by {off:.1%} at worst; {time.process_time() - start:.1f} s"
        )


def _best_richardson_lucy(b, kernel, truth):
    """Its least error, on data that are mirrored so that it has no dark rim to fight."""
    padded, inner = np.pad(b.clip(1e-6), 32, "symmetric"), (slice(32, -32),) * 2
    counts = (40, 70, 110, 160, 240)
    return min((error(restoration.richardson_lucy(padded, kernel, n, clip=False)[inner], truth), n) for n in counts)


def measured_psf():
    kernel = detectors.shaken_kernel()
    for name in SCENES:
        scene = photograph(name)
        clean, truth = scipy.signal.convolve(scene, kernel, "valid"), scene[8:-8, 8:-8]
        b = clean + 0.005 * np.sqrt(np.mean(clean**2)) * np.random.default_rng(0).standard_normal(clean.shape)
        ours, (theirs, count) = error(pv.deblur(b, kernel).x, truth), _best_richardson_lucy(b, kernel, truth)
        gain = 20 * np.log10(error(b, truth) / ours)
        print(
            f"  {name:16} gain {gain:.1f} dB, error {ours:.4f}; richardson_lucy {theirs:.4f} after {count} iterations"
        )


def display_curve():
    disc = np.clip(5.5 - np.hypot(*np.mgrid[-8:9, -8:9]), 0, 1)
    for name in SCENES:
        scene = photograph(name)
        light, truth = scipy.signal.convolve(scene**2.2, disc / disc.sum(), "valid").clip(0), 255 * scene[8:-8, 8:-8]
        b = np.round(255 * light ** (1 / 2.2) + 0.5 * np.random.default_rng(0).standard_normal(light.shape))
        results = {gamma: pv.deblur(b, "defocus", gamma=gamma) for gamma in (1, 2.2)}
        found = (f"gamma {g}: radius {each.y[0]:.2f}, error {error(each.x, truth):.3f};" for g, each in results.items())
        print(f"  {name:16}", *found, f"the data's {error(b, truth):.3f}")


def volumes():
    rows = []
    for seed, kind in enumerate(detectors.VOLUMES):
        for widths, level in (((3.5, 1.2), 0.01), ((2.5, 1.5), 0.05)):
            # The widths do not depend on the boundary, and this one restores at once.
            result = pv.deblur(
                detectors.stack(kind, _STACK, widths, level, seed)[0], "axial-gaussian", boundary="reflect"
            )
            off, half = result.y / widths - 1, 1.645 * result.y_std
            rows += zip(np.abs(off), np.abs(result.y - widths) < half, half / result.y, strict=True)
            doubts = (each.code for each in result.warnings if each.code in ("vague-blur", "psf-misfit"))
            print(f"  {kind:10} {widths}, {level:.0%} noise: off by {off[0]:+.0%} and {off[1]:+.0%}", *doubts)
    off, is_covered, half = np.transpose(rows)
    print(
        f"off by a median of {np.median(off):.1%}, at worst {off.max():.1%}; the 90% interval holds "
        f"{is_covered.mean():.0%}, with a median half-width of {np.median(half):.0%}"
    )


def restored_volume():
    b, truth = detectors.stack("shells", _STACK, (2.5, 1.5), 0.01, 3)
    start, result = time.process_time(), pv.deblur(b, "axial-gaussian")
    print(
        f"  error {error(result.x, truth):.3f}, the data's {error(b, truth):.3f}; {time.process_time() - start:.0f} s"
    )


PARTS = {
    "bad-pixels": bad_pixels,
    "lines": lines,
    "stars": stars,
    "measured-psf": measured_psf,
    "display-curve": display_curve,
    "volumes": volumes,
    "restored-volume": restored_volume,
}
warnings.simplefilter("ignore", pv.ConvergenceWarning)
warnings.simplefilter("ignore", pv.SettingWarning)
