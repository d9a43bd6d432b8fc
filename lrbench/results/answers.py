"""Scores of what people compute with a ratio: a measured fraction, and reweighted means.

Both follow from the true and the estimated log ratio of the test rows, so every method has them.
"""

import numpy as np
from scipy import special, stats

FRACTION = 0.1  # of signal, which is the numerator, among the events
EVENTS = 2000  # in one measurement, and in one reweighted sample
FLOOR = -700.0  # of a log ratio, in place of -inf


def measurement_scores(truth: np.ndarray, estimate: np.ndarray) -> dict[str, float]:
    """For a signal fraction f, from log ratios (n,) of rows of the two samples' even mixture.

    An event's score is s = (r - 1) / (1 + f (r - 1)) at the estimated ratio r. `measure` solves
    for the f at which the mean of s is as expected. So its error is the standard deviation of s
    over the difference of its means in the two samples, and `interval_width` is that over the
    same for the true ratio. A constant has no error to give, and its width is infinite.

    The plug-in likelihood accepts the true f if |sum s| < 1.96 sqrt(sum s^2), for many events.
    `plug_in_coverage` is the chance of that.

    >>> truth = np.linspace(-2, 2, 101)
    >>> {name: round(value, 3) for name, value in measurement_scores(truth, truth).items()}
    {'interval_width': 1.0, 'plug_in_coverage': 0.95}
    """
    signal, background = special.expit(truth), special.expit(-truth)
    # As weights on these rows, the two samples have the true ratio times this factor.
    shift = np.log(background.sum() / signal.sum())
    signal, background = signal / signal.sum(), background / background.sum()
    events = FRACTION * signal + (1 - FRACTION) * background

    def moments(log_ratio: np.ndarray) -> tuple[float, float, float]:
        share = special.expit(log_ratio + shift + special.logit(FRACTION))
        score = (share - FRACTION) / (FRACTION * (1 - FRACTION))
        mean = events @ score
        spread = np.sqrt(events @ (score - mean) ** 2) if np.ptp(score) else 0.0
        return mean, spread, spread / abs((signal - background) @ score) if spread else np.inf

    (mean, spread, error), least = moments(estimate), moments(truth)[2]
    reach, centre = special.ndtri(0.975) * np.hypot(mean, spread), np.sqrt(EVENTS) * mean
    with np.errstate(divide="ignore", invalid="ignore"):
        below, above = special.ndtr(np.array([-reach - centre, reach - centre]) / spread)
        width = float(np.divide(error, least))
    # A ratio of 1 gives an interval without ends.
    return {"interval_width": width, "plug_in_coverage": float(np.nan_to_num(above - below, nan=1))}


def means_error(truth: np.ndarray, estimate: np.ndarray, X: np.ndarray, below: np.ndarray) -> float:
    """The RMS error of reweighted means, over that with the true weights.

    The observables are each column's rank, its square, and its product with the next column's.
    The denominator's rows, `below`, are reweighted in samples of `EVENTS`. The true means come
    from all the rows.

    >>> X = np.linspace(-2, 2, 100)[:, None]
    >>> means_error(X[:, 0], X[:, 0], X, np.arange(100) % 2 == 0)
    1.0
    """
    ranks = stats.rankdata(X, axis=0) / len(X) - 0.5
    values = np.hstack([ranks, ranks**2, ranks[:, 1:] * ranks[:, :-1]])
    values = values[:, np.ptp(values, axis=0) > 0]
    values /= values.std(axis=0)
    wanted = np.average(values, axis=0, weights=special.expit(truth))
    samples = np.array_split(np.flatnonzero(below), max(1, below.sum() // EVENTS))

    def error(log_ratio: np.ndarray) -> float:
        means = [special.softmax(log_ratio[rows].clip(FLOOR)) @ values[rows] for rows in samples]
        return float(np.linalg.norm(np.array(means) - wanted))

    return error(estimate) / (error(truth) or np.nan)


def answer_scores(
    truth: np.ndarray, estimate: np.ndarray, X: np.ndarray, y: np.ndarray
) -> dict[str, float | None]:
    """All of them, with None for one that is not finite."""
    scores = measurement_scores(truth, estimate) | {
        "means_error": means_error(truth, estimate, X, ~y)
    }
    return {name: value if np.isfinite(value) else None for name, value in scores.items()}
