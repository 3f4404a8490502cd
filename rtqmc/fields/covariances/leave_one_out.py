"""Whether the measurements bear out the covariance and the median."""

import numpy as np
from scipy.special import chdtr, ndtri

from rtqmc.base.errors import warn
from rtqmc.fields.covariances.kriging import TOO_CLOSE, Kriging
from rtqmc.results.cross_validation import CrossValidation

_FALSE_ALARMS = 1e-3  # the chance of each warning, if the model is right
_CLOSE = 0.99  # a correlation
_HARMLESS_RATIO = 1.5  # of variances; no real covariance is known better than this


def cross_validate(kriging: Kriging, region: str | None) -> CrossValidation:
    """Predict each well from all the others, and warn where that contradicts the model."""
    boreholes, count = kriging.boreholes, len(kriging.weights)
    precisions, total_precision = kriging.precisions(), kriging.solve(np.ones(count)).sum()
    misses = kriging.weights / precisions
    scores = misses * np.sqrt(precisions)
    worst, of = int(np.argmax(np.abs(scores))), "" if region is None else f" in {region!r}"

    # The generalized least-squares mean, and the scatter about it, have known laws.
    shift, doubt = kriging.weights.sum() / total_precision, total_precision**-0.5
    scatter = max(float(boreholes.values @ kriging.weights - (shift / doubt) ** 2), 0.0)
    if abs(shift) > -ndtri(_FALSE_ALARMS / 2) * doubt:
        warn(
            f"the measurements{of} contradict the median: they suggest {np.exp(shift):.3g} times base, which is "
            f"{abs(shift) / doubt:.1f} standard errors away. Check base, the quantity, and the units."
        )
    ratio = scatter / (count - 1) if count > 1 else 1.0
    is_improbable = count > 1 and abs(chdtr(count - 1, scatter) - 0.5) > 0.5 - _FALSE_ALARMS / 2
    outlier, (other, pair) = -ndtri(_FALSE_ALARMS / 2 / count), kriging.neighbour(worst)
    if count > 1 and _disagree(kriging, [worst, other], outlier):
        warn(f"{pair}, and differ by more than the covariance allows at that distance. {TOO_CLOSE}")
    elif is_improbable and not 1 / _HARMLESS_RATIO < ratio < _HARMLESS_RATIO:
        remedy = "Raise the variance, shorten the length, or give an error" if ratio > 1 else "Lower the variance"
        warn(
            f"the measurements{of} contradict the covariance: they vary {ratio:.3g} times as much as it says. {remedy}."
        )
    elif abs(scores[worst]) > outlier and count > 1:
        warn(
            f"{boreholes.names[worst]}: this measurement is {abs(scores[worst]):.1f} standard deviations from what "
            "the others predict. Check it, or give it an error."
        )
    return CrossValidation(
        region,
        count,
        rms_miss=float(np.sqrt(np.mean(misses**2))),
        mean_score=float(scores.mean()),
        rms_score=float(np.sqrt(np.mean(scores**2))),
        within_95=float(np.mean(np.abs(scores) <= ndtri(0.975))),
        worst=boreholes.names[worst],
        worst_score=float(scores[worst]),
        file=boreholes.file,
        rows_read=boreholes.rows_read,
    )


def _disagree(kriging: Kriging, pair: list[int], deviations: float) -> bool:
    """Whether two wells are at nearly one place, and yet differ by over so many standard `deviations`."""
    variance, covariance = kriging.covariance.between(kriging.points[:, pair], kriging.points[:, pair])[0]
    allowed = 2 * (variance - covariance) + (kriging.boreholes.errors[pair] ** 2).sum()
    return bool(
        covariance > _CLOSE * variance and np.ptp(kriging.boreholes.values[pair]) ** 2 > deviations**2 * allowed
    )
