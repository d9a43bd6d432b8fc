"""Random surveys and studies with a known truth, whose traits are drawn independently.

Each has a finite population of clusters. Samples and targets are drawn from it, so every true
value is a plain weighted mean over its rows.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

Rng = np.random.Generator

TRAITS = {
    "rows": ["100 to 500", "100 to 500", "500 to 3,000", "500 to 3,000", "3,000 to 20,000"],
    "population": ["made up", "made up", "a real table"],
    "target": ["rows", "rows", "rows", "cells", "margins", "margins", "none"],
    "strata": ["none", "none", "a few", "many"],
    "clusters": ["none", "none", "few", "many"],
    "the target's clusters": ["none", "none", "few", "many"],
    "design weights": ["no", "yes"],
    "the target's weights": ["no", "no", "yes"],
    "finite population": ["no", "no", "yes"],
    "selection": ["straight", "curved"],
    "rare levels": ["no", "yes"],
    "gaps": ["no", "no", "yes"],
    "outcome": ["normal", "binary", "rare", "skewed"],
    "subgroups": ["none", "of a column", "of something else", "of clusters"],
    "estimand": ["att", "att", "att", "ate", "overlap"],
    "option": ["none", "none", "trim", "tolerance", "balance", "within", "quantiles", "crossed"],
}
ROWS = {"100 to 500": (100, 500), "500 to 3,000": (500, 3000), "3,000 to 20,000": (3000, 20_000)}
CLUSTERS = {"few": (8, 30), "many": (30, 300)}
QUANTILES = (0.5, 0.9)


def draw_traits(rng: Rng) -> dict[str, str]:
    """Those that cannot apply are left out."""
    traits = {name: str(rng.choice(levels)) for name, levels in TRAITS.items()}
    target = traits["target"]
    if target != "rows":
        del traits["the target's clusters"], traits["the target's weights"], traits["estimand"]
    if target == "none":
        del traits["selection"], traits["rare levels"]
    elif target == "margins":
        traits["selection"] = "straight"  # margins can correct for no more
    if target != "none":
        del traits["finite population"]
    if traits["clusters"] == "none" and traits["subgroups"] == "of clusters":
        traits["subgroups"] = "none"
    applies = {
        "tolerance": target != "none",
        "balance": target in ("rows", "cells"),
        "within": target in ("rows", "cells") and traits.get("estimand", "att") == "att",
        "crossed": target == "margins",
        "quantiles": traits["outcome"] in ("normal", "skewed"),
    }
    if not applies.get(traits["option"], True):
        traits["option"] = "none"
    return traits


@dataclass(frozen=True)
class Survey:
    """`people` are the population, in the order of their clusters.

    Beside the `columns` and the outcome `y`, each has the chance that it `answers`, that with which
    the design `picks` it, whether it `gives` the outcome, and the outcome `treated` in the target.
    """

    traits: dict[str, str]
    people: pd.DataFrame
    columns: list[str]
    drawn: np.ndarray  # clusters, by stratum
    target_clusters: int
    target_rows: int

    @cached_property
    def options(self) -> dict[str, Any]:
        traits = self.traits
        options: dict[str, Any] = {"outcome": "y"}
        if traits["strata"] != "none":
            options["strata"] = "stratum"
        if traits["clusters"] != "none":
            options["group"] = "cluster"
        if traits["strata"] != "none" or traits["design weights"] == "yes" or self._is_design:
            options["weight"] = "w"
        if traits.get("finite population") == "yes":
            options["population_size"] = "size"
        if traits["subgroups"] != "none":
            options["by"] = "region" if traits["subgroups"] == "of a column" else "part"
        if traits["target"] in ("rows", "cells"):
            options["estimand"] = traits.get("estimand", "att")
        if traits["target"] == "cells":
            options["target_counts"] = "count"
        elif traits["target"] == "rows":
            options["target_group"] = "school" if self.target_clusters else "none"
        further = {"trim": 4, "tolerance": 0.1, "balance": "x0", "within": "region"}
        if (option := traits["option"]) in further:
            options[option] = further[option]
        if option == "quantiles":
            options["quantiles"] = QUANTILES
        return options

    def tables(self, rng: Rng) -> dict[str, pd.DataFrame]:
        """The first arguments of `weigh`."""
        tables = {"sample": self._sample(rng)}
        match self.traits["target"]:
            case "rows":
                tables["target"] = self._target(rng)
            case "cells":
                tables["target"] = self.people.value_counts(self.columns).reset_index()
            case "margins":
                tables["margins"] = self._margins()
        return tables

    def truth(self, level: str | None) -> dict[str, float]:
        """Of everyone, or of one subgroup. `share` is its total over the population's size."""
        people = self.people
        weight = self._density / self._density.sum()
        if self.traits["target"] in ("margins", "none"):
            weight = weight * people.gives.to_numpy()
        if level is not None:
            weight = weight * (people[self.options["by"]] == level).to_numpy()
        y = people.y.to_numpy()
        found = {
            "mean": np.average(y, weights=weight),
            "share": weight @ y,
            "difference": np.average(people.treated - y, weights=weight),
        }
        for share in self.options.get("quantiles", ()):
            found[str(share)] = np.quantile(y, share, weights=weight, method="inverted_cdf")
        return found

    @property
    def _is_design(self) -> bool:
        return self.traits["target"] == "none"

    @cached_property
    def _density(self) -> np.ndarray:
        """Of the population that is asked for, over that of the people."""
        answers = self.people.answers
        if "within" in self.options:
            return answers.groupby(self.people.region).transform("mean").to_numpy()
        estimand = self.options.get("estimand", "att")
        if estimand == "att":
            return np.ones(len(answers))
        ours = answers.to_numpy() * self._scale
        theirs = self.target_rows / len(answers)
        return ours + theirs if estimand == "ate" else ours / (ours + theirs)

    @property
    def _scale(self) -> float:
        """The sample's expected weight for each person. A study's groups are not grossed up."""
        if "weight" in self.options and self.options.get("estimand", "att") == "att":
            return 1.0
        return self.drawn.sum() / len(self._clusters)

    @cached_property
    def _clusters(self) -> pd.DataFrame:
        return (
            self.people.reset_index()
            .groupby("cluster")
            .agg(first=("index", "min"), rows=("index", "size"), stratum=("stratum", "min"))
        )

    def _rows_of(self, clusters: np.ndarray, label: str) -> pd.DataFrame:
        """A cluster that is drawn twice is two clusters."""
        first, rows = self._clusters[["first", "rows"]].to_numpy()[clusters].T
        places = np.repeat(first - np.cumsum(rows) + rows, rows) + np.arange(rows.sum())
        return self.people.iloc[places].assign(**{label: np.repeat(np.arange(len(rows)), rows)})

    def _sample(self, rng: Rng) -> pd.DataFrame:
        strata = self._clusters.stratum.to_numpy()
        sizes = np.bincount(strata)
        is_finite = "population_size" in self.options
        chosen = [
            rng.choice(np.flatnonzero(strata == stratum), count, replace=not is_finite)
            for stratum, count in enumerate(self.drawn)
        ]
        rows = self._rows_of(np.concatenate(chosen), "cluster")
        rows["cluster"] -= (np.cumsum(self.drawn) - self.drawn)[rows.stratum]
        rows["size"] = sizes[rows.stratum]
        rows["w"] = self._scale * (sizes / self.drawn)[rows.stratum] / rows.picks
        rows = rows[rng.random(len(rows)) < rows.answers * rows.picks]
        rows = rows.assign(y=rows.y.where(rows.gives))
        roles = [
            self.options.get(role)
            for role in ("strata", "group", "weight", "population_size", "by")
        ]
        return rows[[*dict.fromkeys([*self.columns, "y", *filter(None, roles)])]]

    def _target(self, rng: Rng) -> pd.DataFrame:
        if self.target_clusters:
            rows = self._rows_of(rng.choice(len(self._clusters), self.target_clusters), "school")
        else:
            rows = self.people.sample(self.target_rows, replace=True, random_state=rng)
        kept = [*self.columns, "y", *["school"] * bool(self.target_clusters)]
        rows = rows.assign(y=rows.treated)
        if self.traits["the target's weights"] == "yes" and "weight" in self.options:
            chance = special.expit(1 + rows.x0)
            return rows[kept].assign(w=1 / chance)[rng.random(len(rows)) < chance]
        return rows[kept]

    def _margins(self) -> pd.DataFrame:
        people = self.people
        levels = {"region": people.region, "sex": people.sex}
        if self.traits["option"] == "crossed":
            levels["region:sex"] = people.region + ":" + people.sex
        rows = [
            (name, *pair) for name, own in levels.items() for pair in own.value_counts().items()
        ]
        rows += [("x0", "mean", people.x0.mean()), ("x1", "total", people.x1.sum())]
        return pd.DataFrame(rows, columns=["column", "level", "value"])


def draw_survey(seed: int, real: list[pd.DataFrame]) -> Survey:
    """Each of the `real` tables has numeric columns, the last of which is its outcome."""
    rng = np.random.default_rng([seed, 0])
    traits = draw_traits(rng)
    rows = _log_uniform(rng, *ROWS[traits["rows"]])
    is_finite = traits.get("finite population") == "yes"
    kept = 1 if traits["target"] == "none" else 0.5
    if traits["design weights"] == "yes" and not is_finite:
        kept /= 2
    units = rows / kept
    if traits["clusters"] != "none":
        units = min(_log_uniform(rng, *CLUSTERS[traits["clusters"]]), rows / 3)
    size = rows / kept / units
    target_clusters = 0
    if (kind := traits.get("the target's clusters", "none")) != "none":
        target_clusters = round(_log_uniform(rng, *CLUSTERS[kind]))
    count = round(units * rng.uniform(1.3, 4) if is_finite else max(8 * units, 30_000 / size))
    sizes = np.ones(count, int)
    if traits["clusters"] != "none":
        sizes = np.ceil(size * rng.lognormal(-0.18, 0.6, count)).astype(int)
    people = _people(traits, sizes, real, rng)
    strata = {"none": 1, "a few": 3, "many": int(np.clip(units // 2.5, 4, 40))}[traits["strata"]]
    level = people.groupby("cluster")["level"].first().rank(method="first").to_numpy() - 1
    stratum = (level * strata // count).astype(int)
    people["stratum"] = stratum[people.cluster]
    shares = rng.uniform(1, 3, strata)
    drawn = np.round(units * shares / shares.sum()).clip(2, np.bincount(stratum)).astype(int)
    target_rows = round(rows * _log_uniform(rng, 0.5, 4))
    if traits["clusters"] == "none" and target_clusters:
        # The sample's rows are drawn one by one, so the target's schools are made of like rows.
        traits["the target's clusters"] = "none"
        target_clusters = 0
    if target_clusters:
        target_clusters = min(target_clusters, max(8, round(40_000 / size)))
        target_rows = round(target_clusters * sizes.mean())
    columns = [name for name in people if name in ("region", "sex") or name.startswith("x")]
    return Survey(traits, people, columns, drawn, target_clusters, target_rows)


def _people(
    traits: dict[str, str], sizes: np.ndarray, real: list[pd.DataFrame], rng: Rng
) -> pd.DataFrame:
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    count = len(cluster)
    level, effect = rng.normal(size=(2, len(sizes)))[:, cluster]
    X, signal, noise = _numbers(traits, level, real, rng)
    if traits["target"] == "cells":
        X = np.round(2 * X[:, :2]).clip(-4, 4) / 2
    shares = np.array([0.4, 0.3, 0.2, 0.1, *[0.004, 0.001] * (traits.get("rare levels") == "yes")])
    region = rng.choice(len(shares), count, p=shares / shares.sum())
    sex = rng.integers(2, size=count)
    people = pd.DataFrame(X, columns=[f"x{k}" for k in range(X.shape[1])])
    people = people.assign(
        region=np.array([*"ABCDEF"])[region],
        sex=np.array([*"fm"])[sex],
        cluster=cluster,
        level=level,
    )
    bent = np.tanh(X[:, 0] * X[:, 1]) * rng.normal(0, 0.7) + np.tanh(X[:, 1] ** 2 / 2) * rng.normal(
        0, 1
    )
    straight = X[:, :2] @ rng.normal(0, 0.25, 2) + rng.normal(0, 0.25, len(shares))[region]
    straight += rng.normal(0, 0.25) * sex
    if traits.get("selection") == "curved":
        answers = special.expit(2 * straight + bent - np.mean(2 * straight + bent))
    else:
        # Margins cannot correct for the bend where a chance is held to 1, so it is kept rare.
        answers = np.exp(straight - straight.max())
        answers = answers / answers.mean() / (4 if traits["target"] == "margins" else 2)
    people["answers"] = 1.0 if traits["target"] == "none" else answers.clip(max=1)
    hidden = rng.normal(size=count)
    is_picked = traits["design weights"] == "yes" and traits.get("finite population") != "yes"
    people["picks"] = 0.1 + 0.8 * special.expit(1.5 * hidden) if is_picked else 1.0
    chance = special.expit(1.2 + rng.normal(0, 0.6) * X[:, 0] + 0.5 * sex)
    people["gives"] = rng.random(count) < (chance if traits["gaps"] == "yes" else 1)
    split = effect + level if traits["subgroups"] == "of clusters" else X[:, 0] + hidden + noise
    people["part"] = np.array(["low", "middle", "high"])[np.digitize(split, [-1, 0.5])]
    between = rng.uniform(0.1, 0.5) * (traits["clusters"] != "none")
    latent = signal + 0.4 * rng.normal(size=len(shares))[region] + 0.3 * sex
    latent += noise + 0.4 * hidden + between * effect + 0.2 * level
    latent = (latent - latent.mean()) / latent.std()
    cut = np.quantile(latent, 1 - _log_uniform(rng, 0.005, 0.04))
    spread = rng.uniform(0.6, 1.1)
    forms = {
        "normal": lambda z: 50 + 10 * z,
        "binary": lambda z: 1.0 * (z > 0.4),
        "rare": lambda z: 1.0 * (z > cut),
        "skewed": lambda z: np.exp(spread * z),
    }
    form = forms[traits["outcome"]]
    return people.assign(y=form(latent), treated=form(latent + 0.2 + 0.1 * X[:, 0]))


def _numbers(
    traits: dict[str, str], level: np.ndarray, real: list[pd.DataFrame], rng: Rng
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Standardised columns, the part of the outcome that follows from them, and its noise."""
    count = len(level)
    columns = 2 if traits["target"] == "margins" else rng.integers(2, 6)
    if traits["population"] == "a real table":
        table = real[rng.integers(len(real))].to_numpy(float)
        table = (table - table.mean(axis=0)) / table.std(axis=0)
        chosen = rng.permutation(table.shape[1] - 1)[:columns]
        # Clusters of a higher level get the rows with more of the first column.
        ranked = table[np.argsort(table[:, chosen[0]], kind="stable")]
        shares = special.ndtr(0.4 * level + 0.917 * rng.normal(size=count))
        rows = ranked[(shares * (len(table) - 1)).round().astype(int)]
        return rows[:, chosen].clip(-4, 4), rows[:, -1], rng.normal(0, 0.3, count)
    X = rng.normal(size=(count, columns))
    X[:, 0] = 0.9 * X[:, 0] + 0.4 * level
    signal = X @ rng.normal(0, 0.6, columns)
    signal += rng.normal(0, 0.4) * X[:, 0] * X[:, 1] + rng.normal(0, 0.3) * X[:, 1] ** 2
    return X, signal, rng.normal(0, rng.uniform(0.3, 1.2), count)


def _log_uniform(rng: Rng, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
