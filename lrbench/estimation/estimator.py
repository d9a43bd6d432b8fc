"""The likelihood ratio of your own two samples, as a scikit-learn estimator."""

import os
import time
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import (
    check_consistent_length,
    check_is_fitted,
    validate_data,
)

from lrbench.core import plugins, progress
from lrbench.core.coding import Coding
from lrbench.core.digests import digest
from lrbench.core.folds import assign_folds
from lrbench.core.protocol import Protocol
from lrbench.errors import InputError
from lrbench.estimation import budget, inputs, saving
from lrbench.estimation.checks import diagnose
from lrbench.estimation.crossfit import CrossFit, cross_fit, independent_rows
from lrbench.estimation.diagnosis import Diagnosis
from lrbench.estimation.export import export
from lrbench.estimation.fitted import Fitted
from lrbench.estimation.support import Support, Tally
from lrbench.methods.learners import Method, get_learner
from lrbench.methods.learners.auto import AutoLearner
from lrbench.methods.losses import Loss
from lrbench.methods.uncertainty import Uncertainty
from lrbench.render.progress import stage_bar


class RatioEstimator(ClassifierMixin, BaseEstimator):
    """Estimates p(x | y = 1) / p(x | y = 0), whatever the two samples' sizes or total weights.

    Four members are fitted, each with another quarter of the rows held out, and their log ratios
    are averaged. `X` is an array (n, D) or a DataFrame, whose columns may also be categories, text
    or dates.

    Args:
        method: a method's name, a `Loss` or a `Learner`.
        protocol: how the paper's network is trained, for the methods that use it.
        engine: what trains that network.
        device: the torch device that it trains on.
        random_state: fixes the folds and the members.
        keep_missing: learn from missing values, their being missing included.
        seconds: how long `fit` may take, for `auto`. The result then depends on the machine.
        verbose: show a progress bar on a terminal, and elsewhere a line for each stage.

    Attributes:
        classes_: the denominator's label, then the numerator's, which is the greater.
        diagnosis_: the verdict on the fit. It is not saved with the model.
        out_of_fold_log_ratio_: for each fitted row, from the member that did not train on it.
            It is not saved with the model.

    >>> import lrbench
    >>> X, y = lrbench.get_task("gamma").sample(5000)
    >>> model = RatioEstimator(random_state=0).fit(X, y)
    >>> bool(abs(model.ratio([[5.0]])[0] - 1) < 0.1), model.diagnosis_.verdict
    (True, 'every check passed')
    """

    def __init__(
        self,
        method: Method = "auto",
        *,
        protocol: Protocol | None = None,
        engine: str = "auto",
        device: str = "cpu",
        random_state: Any = None,
        keep_missing: bool = False,
        seconds: float | None = None,
        verbose: bool = False,
    ) -> None:
        self.method = method
        self.protocol = protocol
        self.engine = engine
        self.device = device
        self.random_state = random_state
        self.keep_missing = keep_missing
        self.seconds = seconds
        self.verbose = verbose

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit, and give a `lrbench.errors.TrustWarning` for each check that fails.

        Rows with the same label in `groups`, such as the jets of one event, stay in one fold.
        Copied rows are found and merged. Weights may be negative for `auto`, `bce-*` and `mse-*`.
        """
        with stage_bar(lines=True) if self.verbose else nullcontext():
            self._fit(X, y, sample_weight, groups)
        self.diagnosis_.warn()
        return self

    def _fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None,
        groups: ArrayLike | None,
        vouched: Sequence[str] = (),
    ) -> CrossFit:
        start = time.perf_counter()
        budget.check_seconds(self.seconds, self.method)
        learner = get_learner(self.method, None, self.protocol, self.engine, self.device)
        labels = validate_data(self, y=y)
        coding, codes = Coding.fit(self._validate(X, reset=True))
        if not isinstance(self.method, str | Loss) or plugins.is_reference(learner.name):
            coding = replace(coding, relations=())  # a user's learner may count on its columns
        check_consistent_length(codes, labels)
        inputs.check_codes(codes, self._column_names(), self.keep_missing)
        check_classification_targets(labels)
        classes = np.unique(labels)
        if len(classes) != 2:
            found = "1 class" if len(classes) == 1 else f"{len(classes)} classes"
            raise InputError(
                f"Only binary classification is supported. y has {found}, "
                "and a ratio needs a numerator and a denominator"
            )
        given = inputs.as_rows(coding, codes, labels == classes[1], sample_weight, groups)
        rows, place = independent_rows(given)
        if self.seconds:
            import lightgbm  # noqa: F401 (now, so that it does not use up the trees' time)

            left = self.seconds - (time.perf_counter() - start)
            learner = AutoLearner(budget.training_seconds(left, *rows.X.shape))
        seed = int(check_random_state(self.random_state).randint(2**31))
        with progress.stage("fitting", 0.85):
            fit = cross_fit(learner, rows, seed)
        with progress.stage("errors", 0.03):
            uncertainty = Uncertainty.fit(rows, fit.held_out, fit.spread, seed)

        self.classes_, self._first_square, self._reading = classes, False, dict[str, Any]()
        self._fitted = Fitted(coding, fit.members, Support.fit(rows.X), uncertainty)
        self._weighted, self._labels = sample_weight is not None, inputs.column_labels(X)
        self._log_odds = float(np.log(rows.weights()[rows.y].sum() / rows.weights()[~rows.y].sum()))
        self.out_of_fold_log_ratio_ = fit.held_out[place]
        self.out_of_fold_log_ratio_[place < 0] = self._fitted.log_ratio(codes[place < 0])
        # The second fit would be a part of what auto has tried already.
        fold = None if learner.name == "auto" else fit.fold
        columns = coding.expanded_names(self._column_names())
        with progress.stage("checks", 0.12):
            self.diagnosis_ = diagnose(rows, fit.held_out, columns, fold, vouched)
        return fit

    def log_ratio(self, X: ArrayLike, return_std: bool = False) -> Any:
        """The log ratio (n,) of each row, within ±30; with `return_std`, also its standard error.

        Rows far from the fitted ones get a `lrbench.errors.OutsideWarning`.
        """
        codes = self._watched_codes(X)
        if return_std:
            return self._fitted.with_errors(self._fitted.coding.expand(codes))[:2]
        return self._fitted.log_ratio(codes)

    def log_ratio_replicas(self, X: ArrayLike, count: int) -> np.ndarray:
        """Log ratios (count, n) that the fitted rows allow as well as they do the estimate.

        The spread of a histogram or a mean over the replicas is its error. Replica k is one fixed
        function: the same for a row in any batch, file or process, whatever the count.
        """
        codes = self._watched_codes(X)
        return self._fitted.with_errors(self._fitted.coding.expand(codes), count)[2]

    def ratio(self, X: ArrayLike) -> np.ndarray:
        """The weight that turns a denominator row into a numerator row."""
        return np.exp(self.log_ratio(X))

    def outside(self, X: ArrayLike) -> np.ndarray:
        """Whether each row lies far from the fitted ones, or has a level that the fit never saw."""
        codes = self._codes(X)
        if self._fitted.support is None:
            raise InputError("this model did not record where its rows lay; fit it again")
        return self._fitted.outside(codes, Tally(self._column_names()))

    def decision_function(self, X: ArrayLike) -> np.ndarray:
        """The log odds of the numerator, given the classes' shares of the fitted weight."""
        return self.log_ratio(X) + self._log_odds

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """The probabilities (n, 2) of the denominator and the numerator, from those odds."""
        return special.expit(self.decision_function(X)[:, None] * [-1, 1])

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The likelier label of each row."""
        is_numerator = self.decision_function(X) > 0
        return self.classes_[is_numerator.astype(int)]

    def diagnose(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Diagnosis:
        """All the checks of `fit`, on rows that the model has not been fitted on."""
        codes, coding = self._codes(X), self._fitted.coding
        if np.shape(y) != (len(codes),) or not np.isin(np.asarray(y), self.classes_).all():
            raise InputError(f"y must hold one of the labels {self.classes_.tolist()} for each row")
        given = inputs.as_rows(
            coding, codes, np.asarray(y) == self.classes_[1], sample_weight, groups
        )
        rows, place = independent_rows(given)
        log_ratio = np.empty(len(rows))
        log_ratio[place[place >= 0]] = self._fitted.log_ratio(codes[place >= 0])
        columns = coding.expanded_names(self._column_names())
        return diagnose(rows, log_ratio, columns, assign_folds(rows, seed=0))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned safetensors file. It holds no pickle."""
        saving.write_model(Path(path), self._description(), self._fitted)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write an ONNX graph from `X`, float32 (n, D), to `log_ratio` (n,), after checking it."""
        export(self._description(), self._fitted, Path(path))

    def _description(self) -> saving.Description:
        check_is_fitted(self, "classes_")
        return saving.Description(
            method=getattr(self.method, "name", self.method),  # type: ignore[arg-type]
            users_loss=digest(self.method.behaviour()) if isinstance(self.method, Loss) else None,
            first_square=self._first_square,
            protocol=self.protocol.model_dump(mode="json") if self.protocol else None,
            random_state=self.random_state if isinstance(self.random_state, int) else None,
            keep_missing=self.keep_missing,
            weighted=self._weighted,
            classes=self.classes_.tolist(),
            log_odds=self._log_odds,
            features=self.n_features_in_,
            columns=self._column_names() if hasattr(self, "feature_names_in_") else None,
            labels=self._labels,
            reading=self._reading,
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str], loss: Loss | None = None) -> Self:
        """A model fitted with a `Loss` of your own needs that loss again, since it is code."""
        stored, fitted = saving.read_model(Path(path), loss)
        model = cls(
            loss if loss and stored.users_loss else stored.method,
            protocol=Protocol(**stored.protocol) if stored.protocol else None,
            random_state=stored.random_state,
            keep_missing=stored.keep_missing,
        )
        model.classes_, model.n_features_in_ = np.array(stored.classes), stored.features
        model._fitted, model._log_odds, model._weighted = fitted, stored.log_odds, stored.weighted
        model._first_square, model._reading = stored.first_square, stored.reading
        model._labels = stored.labels
        if stored.columns:
            model.feature_names_in_ = np.array(stored.columns, object)
        return model

    def _validate(self, X: ArrayLike, reset: bool) -> pd.DataFrame | np.ndarray:
        if isinstance(X, pd.DataFrame) and X.size:
            return validate_data(self, X, reset=reset, skip_check_array=True)
        return validate_data(self, X, dtype=np.float64, reset=reset, ensure_all_finite=False)

    def _codes(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "classes_")
        inputs.check_order(self._labels, inputs.column_labels(X))
        if any(self._fitted.coding.levels) and not isinstance(X, pd.DataFrame):
            X = pd.DataFrame(X, columns=getattr(self, "feature_names_in_", None))
        codes = self._fitted.coding.codes(self._validate(X, reset=False))
        inputs.check_codes(codes, self._column_names(), self.keep_missing)
        return codes

    def _watched_codes(self, X: ArrayLike) -> np.ndarray:
        codes, tally = self._codes(X), Tally(self._column_names())
        self._fitted.outside(codes, tally)
        for warning in tally.warnings():
            warnings.warn(warning, stacklevel=3)
        return codes

    def _column_names(self) -> list[str]:
        return list(map(str, getattr(self, "feature_names_in_", range(1, self.n_features_in_ + 1))))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of the first release holds the bare members."""
        if members := state.pop("_members", None):
            state["_fitted"] = Fitted(Coding.plain(state["n_features_in_"]), members, None, None)
            state |= {
                "_first_square": state["method"] == "mlc-square",
                "_weighted": False,
                "_labels": [],
                "_reading": {},
            }
        super().__setstate__({**vars(RatioEstimator()), **state})

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        tags.input_tags.allow_nan = self.keep_missing
        return tags
