"""Measures the verdict itself on small fits with a known truth.

Run `python -m bench.verdict [rates|fresh|size|power] [DRAWS]`. docs/verdict.md has the figures.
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
from bench import verdict_fresh
from bench.verdict_kinds import KINDS, Kind, subset
from lrbench._utils.threads import one_thread
from lrbench.cli.display import print_table
from lrbench.core.differences import p_value
from lrbench.core.rows import Rows

WRONG_RMSE, WRONG_FACTOR = 0.25, 2
PLAINLY_WRONG_RMSE = 0.35  # where no clean fit shows what the rows allow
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
            warnings.simplefilter("ignore", lrbench.errors.TrustWarning)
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


def draw_kind(name: str, kind: Kind, number: int) -> list[dict]:
    """One fit by `auto`. There is no clean pair to compare with, so its error alone judges it."""
    rng = np.random.default_rng([number, *name.encode()])
    size = 2 * SIZES[number % len(SIZES)]
    X, odds = kind.population(rng, size + 20_000)
    chance = special.expit(np.asarray(odds, float))
    rows, y = kind.habit(X[:size], rng.random(size) < chance[:size], rng)
    truth = special.logit(chance) - special.logit(chance.mean())
    truth = np.log(chance / chance.mean()) if kind.habit is subset else truth
    with one_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = lrbench.RatioEstimator(random_state=number, keep_missing=True).fit(rows, y)
        rmse = float(np.sqrt(np.mean((model.log_ratio(X[size:]) - truth[size:]) ** 2)))
    judged = {"wrong": rmse > PLAINLY_WRONG_RMSE, "well_fitted": rmse <= WRONG_RMSE}
    return [{"kind": name, "rmse": rmse, **judged, "diagnosis": model.diagnosis_}]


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


def measure(draws: range, kinds: dict[str, Kind], kind_draws: range) -> pd.DataFrame:
    jobs = [*map(delayed(draw), draws)]
    jobs += [delayed(draw_kind)(*named, number) for named in kinds.items() for number in kind_draws]
    return pd.DataFrame([fit for fits in Parallel(-1)(jobs) for fit in fits])


def print_rates(fits: pd.DataFrame) -> None:
    print_table([*(tally(*group) for group in fits.groupby("kind")), tally("all", fits)])


def rates(count: int = 66, first: int = FIRST_DRAW) -> None:
    print_rates(measure(range(first, first + count), KINDS, range(first, first + count // 11)))


def fresh(count: int = 3) -> None:
    print_rates(measure(range(0), verdict_fresh.KINDS, range(count)))


def null_pair(design: str, rng: np.random.Generator) -> Case:
    """Two small samples of one distribution, with a smooth, a skewed and a coarse column."""
    sizes = rng.integers(30, 200, 2)
    group = np.arange(sizes.sum())
    if "groups" in design:
        group = np.repeat(group, rng.integers(1, 4, len(group)))
    z = 0.8 * rng.normal(size=(sizes.sum(), 3))[group] + 0.6 * rng.normal(size=(len(group), 3))
    y, weight = group < sizes[0], None
    if "weights" in design:  # the numerator is drawn off centre, and its weights undo that
        z[y, 0] += 0.4
        weight = np.where(y, np.exp(-0.4 * z[:, 0]), 1) * rng.lognormal(0, 0.5, len(y))
    X = pd.DataFrame({"a": z[:, 0], "b": np.exp(z[:, 1]), "c": z[:, 2] > 1.3})
    return Case(X, y, weight, group if "groups" in design else None)


def _p_value(case: Case, method: object = "auto") -> float:
    with one_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = lrbench.RatioEstimator(method, random_state=0)
        return model.fit(case.X, case.y, case.weight, case.groups).diagnosis_.p_value


def size(count: int = 500) -> None:
    """How often two samples of one distribution get p < 0.05, through the whole of `fit`."""
    rows = []
    for design in ("plain", "weights", "groups", "weights and groups"):
        cases = (null_pair(design, np.random.default_rng([k, len(design)])) for k in range(count))
        p = np.array(Parallel(-1)(map(delayed(_p_value), cases)))
        rows.append({"design": design, "pairs": count, "p < 0.05": np.mean(p < 0.05)})
    print_table(rows)


def power(count: int = 1000) -> None:
    """On a shift of one of six columns, without the classifier's part, which can only add to it."""
    rows, rng, y = [], np.random.default_rng(0), np.arange(600) < 300
    shifts = {"norm": 0.27, "laplace": 0.28, "cauchy": 0.45, "expon": 0.15, "uniform": 0.09}
    for name, shift in shifts.items():
        found = []
        for _ in range(count):
            X = getattr(stats, name).rvs(size=(600, 6), random_state=rng)
            X[y, 0] += shift
            found.append([p_value(Rows(X, y)), 6 * stats.ks_2samp(X[y], X[~y]).pvalue.min()])
        ours, theirs = np.mean(np.array(found) < 0.05, axis=0)
        rows.append({"columns": name, "ours": ours, "KS with Bonferroni": theirs})
    print_table(rows)


if __name__ == "__main__":
    name, *numbers = sys.argv[1:] or ["rates"]
    tables = {table.__name__: table for table in (rates, fresh, size, power)}
    tables[name](*map(int, numbers)) if name in tables else rates(int(name))
