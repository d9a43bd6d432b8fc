"""Learners made of what a user brings: a scikit-learn classifier, or something in a file."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lrbench._utils import names, plugins
from lrbench.core.rows import Rows
from lrbench.errors import InputError
from lrbench.methods.learners.base import Learner, Model
from lrbench.methods.losses import Loss

SUREST = 1e-7  # a probability of exactly 0 or 1 would be an infinite log ratio
MAX_COPIES = 20  # on average; beyond that, whole weights are hardly copies


def is_classifier(thing: object) -> bool:
    return hasattr(thing, "fit") and (
        hasattr(thing, "predict_proba") or hasattr(thing, "decision_function")
    )


@dataclass(frozen=True)
class Odds(Model):
    """A classifier's log odds, less those of the rows that it was trained on."""

    classifier: Any
    prior: float

    def log_ratio(self, X: np.ndarray) -> np.ndarray:
        from scipy import special

        if not hasattr(self.classifier, "predict_proba"):
            return self.classifier.decision_function(X) - self.prior
        return (
            special.logit(self.classifier.predict_proba(X)[:, 1].clip(SUREST, 1 - SUREST))
            - self.prior
        )


class ClassifierLearner(Learner):
    """A scikit-learn classifier or pipeline. Any `random_state` that it leaves open is the seed."""

    engine = "scikit-learn"

    def __init__(self, classifier: Any) -> None:
        self.classifier = classifier
        self.name = type(classifier).__name__

    def identity(self) -> str:
        import joblib

        return str(joblib.hash(self.classifier))

    def fit(self, training: Rows, validation: Rows, seed: int) -> Model:
        from sklearn.base import clone
        from sklearn.utils.validation import has_fit_parameter

        fresh = clone(self.classifier)
        weight = training.weights()
        unset = [
            k for k, v in fresh.get_params().items() if k.endswith("random_state") and v is None
        ]
        fresh.set_params(**dict.fromkeys(unset, seed))
        step, last = fresh.steps[-1] if hasattr(fresh, "steps") else ("", fresh)
        options = {}
        if has_fit_parameter(last, "sample_weight"):
            options = {f"{step}__sample_weight".lstrip("_"): weight}
        else:  # a row into which copies were merged is given as those copies again
            copies = weight / np.where(training.y, *(weight[s].min() for _, s in training.sides()))
            if not np.allclose(copies, copies.round()) or copies.mean() > MAX_COPIES:
                raise InputError(f"{self.name} takes no weights")
            training = training[np.repeat(np.arange(len(training)), copies.round().astype(int))]
            weight = np.ones(len(training))
        fresh.fit(training.X, training.y.astype(int), **options)
        return Odds(fresh, float(np.log(weight[training.y].sum() / weight[~training.y].sum())))

    def fit_members(self, training: Rows, validation: Rows, seeds: Sequence[int]) -> list[Model]:
        """It would not use the validation rows, so it trains on them too."""
        return super().fit_members(training + validation, validation, seeds)


class FromFile(Learner):
    """A learner under the name that the user typed, and known by the text of its file."""

    def __init__(self, learner: Learner, reference: str, file_digest: str) -> None:
        self.learner = learner
        self.name = reference
        self.file_digest = file_digest
        for trait in ("signed_weights", "thread_safe", "engine", "device", "protocol", "revision"):
            setattr(self, trait, getattr(learner, trait))
        # A loss must be given a name, which is then shown with the values that it does not spell.
        self.label = learner.name if isinstance(getattr(learner, "loss", None), Loss) else None
        if self.label and "=" not in self.label:
            self.label = names.spell(self.label, plugins.options_of(reference))

    def identity(self) -> str:
        return self.file_digest

    def fit(self, training: Rows, validation: Rows, seed: int) -> Model:
        return self.learner.fit(training, validation, seed)

    def fit_members(self, training: Rows, validation: Rows, seeds: Sequence[int]) -> list[Model]:
        return self.learner.fit_members(training, validation, seeds)

    def fit_folds(self, rows: Rows, fold: np.ndarray, seed: int) -> list[Model]:
        return self.learner.fit_folds(rows, fold, seed)
