"""Measures the verdict itself on small fits with a known truth: `python -m bench.verdict [DRAWS]`.

docs/verdict.md has the method and the figures.
"""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special, stats
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression

import lrbench
from lrbench._utils.threads import one_thread
from lrbench.cli.display import print_table

WRONG_RMSE, WRONG_FACTOR = 0.25, 2
FIRST_DRAW = 200  # the checks' limits were set on other draws
SIZES = (600, 1200, 2500)  # rows a sample
COLUMNS = ["a", "b", "c"]
# Of three unit normals. Rows are dealt to the numerator with probability sigmoid(tilt).
TILTS: dict[str, Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]] = {
    "shift": lambda a, b, c: 0.6 * a,
    "oblique": lambda a, b, c: 0.5 * (a + b - c),
    "width": lambda a, b, c: 0.4 * (1 - a**2) + 0.3 * b,
    "interaction": lambda a, b, c: 0.5 * a + 0.5 * b * c,
    "wave": lambda a, b, c: 0.4 * a + 0.7 * np.sin(2 * b),
}


@dataclass(frozen=True)
class Case:
    X: pd.DataFrame
    y: np.ndarray
    weight: np.ndarray | None = None
    groups: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> "Case":
        return Case(self.X.iloc[rows].reset_index(drop=True), self.y[rows])


class Pair:
    def __init__(self, tilt: str, size: int, is_skewed: bool, rng: np.random.Generator) -> None:
        self.tilt, self.size, self.is_skewed, self.rng = TILTS[tilt], size, is_skewed, rng
        share = special.expit(self.tilt(*rng.normal(size=(3, 10**6)))).mean()
        self.offset = special.logit(share)

    def frame(self, z: np.ndarray) -> pd.DataFrame:
        frame = pd.DataFrame(z, columns=COLUMNS)
        return frame.assign(c=np.exp(frame.c / 2)) if self.is_skewed else frame

    def normals(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The numerator's rows, then the denominator's."""
        z = self.rng.normal(size=(2 * count, 3))
        y = self.rng.logistic(size=len(z)) < self.tilt(*z.T)
        order = np.argsort(~y, kind="stable")
        return z[order], y[order]

    def clean(self) -> Case:
        z, y = self.normals(self.size)
        return Case(self.frame(z), y)

    def test(self) -> tuple[pd.DataFrame, np.ndarray]:
        z = self.rng.normal(size=(3000, 3))
        return self.frame(z), self.tilt(*z.T) - self.offset


def copies(pair: Pair, case: Case) -> Case:
    return case.take(pair.rng.permutation(np.tile(np.arange(len(case.y)), 3)))


def resampled(pair: Pair, case: Case) -> Case:
    return case.take(pair.rng.integers(len(case.y), size=2 * len(case.y)))


def declared_groups(pair: Pair, case: Case) -> Case:
    events = np.repeat(np.arange(len(case.y)), pair.rng.integers(1, 5, len(case.y)))
    rows = case.take(events)
    noise = pair.rng.normal(0, pair.rng.choice([0.003, 0.03, 0.1]), rows.X.shape)
    return replace(rows, X=rows.X + noise, groups=events)


def undeclared_groups(pair: Pair, case: Case) -> Case:
    return replace(declared_groups(pair, case), groups=None)


def shuffled_groups(pair: Pair, case: Case) -> Case:
    grouped = declared_groups(pair, case)
    return grouped.take(pair.rng.permutation(len(grouped.y)))


def paired(pair: Pair, case: Case) -> Case:
    z = pair.rng.normal(size=(pair.size, 3))
    weight = special.expit(np.r_[pair.tilt(*z.T), -pair.tilt(*z.T)])
    return Case(pair.frame(np.r_[z, z]), np.arange(len(weight)) < len(z), weight)


def _with_background(pair: Pair, case: Case, count: int, weight: np.ndarray) -> Case:
    background = pair.frame(pair.rng.normal([-1, 0, 0], [1, 1.5, 1], (count, 3)))
    return Case(pd.concat([case.X, background]), np.r_[case.y, np.ones(count, bool)], weight)


def sidebands(pair: Pair, case: Case) -> Case:
    signs = np.tile([1.0, -1.0], pair.size)
    return _with_background(pair, case, len(signs), np.r_[np.ones(len(case.y)), signs])


def sweights(pair: Pair, case: Case) -> Case:
    counts = [case.y.sum(), 2 * pair.size]
    mass = np.r_[pair.rng.normal(size=counts[0]), pair.rng.uniform(-5, 5, counts[1])]
    shapes = np.c_[stats.norm.pdf(mass), np.full(len(mass), 0.1)]
    scaled = shapes / (shapes @ counts)[:, None]
    signal, background = np.split(scaled @ np.linalg.inv(scaled.T @ scaled)[0], counts[:1])
    weight = np.r_[signal, np.ones(np.sum(~case.y)), background]
    return _with_background(pair, case, counts[1], weight)


def event_number(pair: Pair, case: Case) -> Case:
    ranges = ((case.y, 3000), (~case.y, 5000))
    numbers = [pair.rng.permutation(last)[: side.sum()] for side, last in ranges]
    return replace(case, X=case.X.assign(counter=np.concatenate(numbers)))


def forgotten_weight(pair: Pair, case: Case) -> Case:
    return replace(case, X=case.X.assign(weight=pair.rng.lognormal(0, 0.4 - 0.2 * case.y)))


def heavy_rows(pair: Pair, case: Case) -> Case:
    return replace(case, weight=np.where(case.y, pair.rng.lognormal(0, 2.5, len(case.y)), 1))


@dataclass
class Probabilities(lrbench.Model):
    classifier: object

    def log_ratio(self, X: np.ndarray) -> np.ndarray:
        return special.logit(self.classifier.predict_proba(X)[:, 1].clip(0.01, 0.99))


class Spoiled(lrbench.Learner):
    def __init__(self, name: str, make: Callable[[int], object]) -> None:
        self.name, self.make = name, make

    def fit(self, training, validation, seed):
        return Probabilities(self.make(seed).fit(training.X, training.y, training.weights()))


HABITS = [
    *(copies, resampled, declared_groups, undeclared_groups, shuffled_groups, paired),
    *(sidebands, sweights, event_number, forgotten_weight, heavy_rows),
]
SPOILED = [
    Spoiled("underfitted", lambda seed: LogisticRegression(C=0.002)),
    Spoiled("linear", lambda seed: LogisticRegression()),
    Spoiled(
        "overfitted", lambda seed: RandomForestClassifier(30, min_samples_leaf=5, random_state=seed)
    ),
    "bdt",
]


def draw(number: int) -> list[dict]:
    """Five fits: `auto` and a network on a clean pair, a spoiled method, and two habits of data."""
    rng = np.random.default_rng(number)
    tilt = list(TILTS)[number % len(TILTS)]
    pair = Pair(tilt, SIZES[number % len(SIZES)], rng.random() < 0.5, rng)
    clean, (test, truth) = pair.clean(), pair.test()
    spoiled = SPOILED[number % len(SPOILED)]
    fits = [("clean", "auto", clean), ("clean", "bce-sigmoid", clean)]
    fits.append((getattr(spoiled, "name", spoiled), spoiled, clean))
    for turn, method in enumerate(("auto", "bce-sigmoid")):
        habit = HABITS[(2 * number + turn) % len(HABITS)]
        fits.append((habit.__name__.replace("_", " "), method, habit(pair, clean)))
    records: list[dict] = []
    for kind, method, case in fits:
        with one_thread(), warnings.catch_warnings():
            warnings.simplefilter("ignore", lrbench.uncertainty.TrustWarning)
            model = lrbench.RatioEstimator(method, random_state=number)
            model.fit(case.X, case.y, case.weight, case.groups)
            extra = {name: rng.choice(case.X[name], len(test)) for name in case.X.columns[3:]}
            rmse = float(np.sqrt(np.mean((model.log_ratio(test.assign(**extra)) - truth) ** 2)))
        good = records[0]["rmse"] if records else rmse
        records.append(
            {
                "draw": number,
                "kind": kind,
                "method": getattr(method, "name", method),
                "rmse": rmse,
                "wrong": rmse > max(WRONG_RMSE, WRONG_FACTOR * good),
                "well_fitted": case is clean and rmse <= min(WRONG_RMSE, WRONG_FACTOR * good),
                "diagnosis": model.diagnosis_,
            }
        )
    return records


def tally(kind: str, fits: pd.DataFrame) -> dict:
    passed = fits.diagnosis.map(lambda diagnosis: diagnosis.passed)
    return {
        "kind": kind,
        "fits": len(fits),
        "median_rmse": fits.rmse.median(),
        "warned": (~passed).sum(),
        "wrong": fits.wrong.sum(),
        "false_passes": (fits.wrong & passed).sum(),
        "clean_and_well_fitted": fits.well_fitted.sum(),
        "false_alarms": (fits.well_fitted & ~passed).sum(),
    }


def measure(draws: range) -> pd.DataFrame:
    return pd.DataFrame([fit for fits in Parallel(-1)(map(delayed(draw), draws)) for fit in fits])


def print_rates(fits: pd.DataFrame) -> None:
    print_table([*(tally(*group) for group in fits.groupby("kind")), tally("all", fits)])


if __name__ == "__main__":
    print_rates(measure(range(FIRST_DRAW, FIRST_DRAW + (int(sys.argv[1]) if sys.argv[1:] else 66))))
