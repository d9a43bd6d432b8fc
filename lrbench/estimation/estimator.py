"""The likelihood ratio of your own two samples, as a scikit-learn estimator."""

import os
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from lrbench._version import VERSION
from lrbench.core import names, storage
from lrbench.core.digests import digest
from lrbench.core.folds import assign_folds
from lrbench.core.protocol import Protocol
from lrbench.core.rows import Rows
from lrbench.errors import DamagedFileError, DivergedError, InputError
from lrbench.estimation import saving
from lrbench.estimation.diagnosis import Diagnosis, check_ratio, diagnose
from lrbench.methods.learners import Method, get_learner
from lrbench.methods.learners.base import Model
from lrbench.methods.learners.tiny import MIN_ROWS, fit_tiny
from lrbench.methods.losses import Loss, first_mlc_square

MAX_LOG_RATIO = 30.0
CHUNK = 2**16


class RatioEstimator(ClassifierMixin, BaseEstimator):
    """Estimates p(x | y = 1) / p(x | y = 0), whatever the two samples' sizes or total weights.

    Four members are fitted, each with another quarter of the rows held out, and their log ratios
    are averaged. `fit` warns with a `lrbench.errors.TrustWarning` if the result looks doubtful.

    Parameters
    ----------
    method : a method's name, a `Loss` or a `Learner`
    protocol, engine, device : how the paper's network is trained, for the methods that use it
    random_state : fixes the folds and the members

    Attributes
    ----------
    classes_ : the denominator's label, then the numerator's, which is the greater
    out_of_fold_log_ratio_ : for each fitted row, from the member that did not train on it.
        It is not saved with the model.

    >>> X, y = lrbench.get_task("gamma").sample(5000)
    >>> model = RatioEstimator(random_state=0).fit(X, y)
    >>> bool(abs(model.ratio([[5.0]])[0] - 1) < 0.1)
    True
    """

    def __init__(
        self,
        method: Method = "auto",
        *,
        protocol: Protocol | None = None,
        engine: str = "auto",
        device: str = "cpu",
        random_state: Any = None,
    ) -> None:
        self.method = method
        self.protocol = protocol
        self.engine = engine
        self.device = device
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        learner = get_learner(self.method, None, self.protocol, self.engine, self.device)
        features, labels = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(labels)
        classes = np.unique(labels)
        if len(classes) != 2:
            raise InputError(
                f"Only binary classification is supported. y has {len(classes)} class(es), "
                "and a ratio needs a numerator and a denominator"
            )
        everything = _weighted(features, labels == classes[1], sample_weight)
        used = everything.weights() != 0
        rows = everything[used]
        if (rows.weights() < 0).any() and not learner.signed_weights:
            raise InputError(
                f"{learner.name} cannot take negative weights; auto, bce-* and mse-* can"
            )

        smallest = min(rows.y.sum(), (~rows.y).sum())
        if smallest < 2 and not (learner.name == "auto" and len(rows) < MIN_ROWS):
            raise InputError("too few rows: each class needs two whose weight is not zero")

        seed = int(check_random_state(self.random_state).randint(2**31))
        fold = assign_folds(rows.y, seed)
        members = learner.fit_folds(rows.balanced(), fold, seed)
        if any(member.diverged for member in members):
            raise DivergedError(f"training with {learner.name} diverged on these data; try auto")
        self.classes_, self._members, self._first_square = classes, members, False
        self._log_odds = float(np.log(rows.weights()[rows.y].sum() / rows.weights()[~rows.y].sum()))

        held_out = np.zeros(len(rows))
        for k in np.unique(fold):
            if len(members) > 1:
                held_out[fold == k] = _log_ratio(members[k], rows.X[fold == k])
            elif smallest > 1:  # the lone member has seen every row, so it needs a stand-in
                stand_in = fit_tiny(rows[fold != k].balanced())
                held_out[fold == k] = _log_ratio(stand_in, rows.X[fold == k])
        self.out_of_fold_log_ratio_ = np.empty(len(everything))
        self.out_of_fold_log_ratio_[used] = held_out
        self.out_of_fold_log_ratio_[~used] = self._by_member(features[~used]).mean(axis=0)
        check_ratio(rows, held_out).warn()
        return self

    def log_ratio(self, X: ArrayLike, return_std: bool = False) -> Any:
        """The log ratio of each row, within ±30; with `return_std`, also the members' spread.

        The spread reflects training noise and part of the sampling noise. It leaves out any bias
        that the members share, so it is no confidence interval.
        """
        check_is_fitted(self, "classes_")
        values = self._by_member(validate_data(self, X, dtype=np.float64, reset=False))
        if return_std:
            return values.mean(axis=0), values.std(axis=0, ddof=min(1, len(values) - 1))
        return values.mean(axis=0)

    def ratio(self, X: ArrayLike) -> np.ndarray:
        """The weight that turns a denominator row into a numerator row."""
        return np.exp(self.log_ratio(X))

    def decision_function(self, X: ArrayLike) -> np.ndarray:
        """The log odds of the numerator, given the classes' shares of the fitted weight."""
        return self.log_ratio(X) + self._log_odds

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        return special.expit(self.decision_function(X)[:, None] * [-1, 1])

    def predict(self, X: ArrayLike) -> np.ndarray:
        is_numerator = self.decision_function(X) > 0
        return self.classes_[is_numerator.astype(int)]

    def diagnose(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Diagnosis:
        """All the checks of `lrbench fit`, on rows that the model has not been fitted on."""
        log_ratio, features = self.log_ratio(X), check_array(X, dtype=np.float64)
        if np.shape(y) != log_ratio.shape or not np.isin(np.asarray(y), self.classes_).all():
            raise InputError(f"y must hold one of the labels {self.classes_.tolist()} for each row")
        rows = _weighted(features, np.asarray(y) == self.classes_[1], sample_weight)
        return diagnose(rows, log_ratio, self._column_names())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned safetensors file. It holds no pickle."""
        check_is_fitted(self, "classes_")
        arrays: dict[str, np.ndarray] = {}
        header = {
            "version": VERSION,
            "members": saving.encode(self._members, arrays),
            "method": getattr(self.method, "name", self.method),
            "own_loss": digest(self.method.behaviour()) if isinstance(self.method, Loss) else None,
            "first_square": self._first_square,
            "protocol": self.protocol and self.protocol.model_dump(mode="json"),
            "random_state": self.random_state if isinstance(self.random_state, int) else None,
            "classes": self.classes_.tolist(),
            "log_odds": self._log_odds,
            "features": self.n_features_in_,
            "columns": self._column_names() if hasattr(self, "feature_names_in_") else None,
        }
        storage.write_arrays(Path(path), "model", header, arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str], loss: Loss | None = None) -> Self:
        """A model fitted with a `Loss` of your own needs that loss again, since it is code."""
        header, arrays = storage.read_arrays(Path(path), "model", [_from_format_1])
        try:
            method = loss if header["own_loss"] else header["method"]
            if header["own_loss"] and (
                loss is None or digest(loss.behaviour()) != header["own_loss"]
            ):
                raise InputError(
                    f"{path} needs the loss {header['method']!r}: pass it to load as loss="
                )
            protocol = header["protocol"] and Protocol(**header["protocol"])
            model = cls(method or "", protocol=protocol, random_state=header["random_state"])
            own_loss = getattr(get_learner(model.method), "loss", None)
            model._first_square = header["first_square"]
            if model._first_square:
                own_loss = first_mlc_square(names.parse(header["method"])[1].get("scale", 1))
            model._members = saving.decode(header["members"], arrays, own_loss)
            model.classes_, model._log_odds = np.array(header["classes"]), header["log_odds"]
            model.n_features_in_ = header["features"]
            if header["columns"]:
                model.feature_names_in_ = np.array(header["columns"], object)
        except (KeyError, TypeError) as error:
            raise DamagedFileError(f"{path} is damaged ({error!r})") from error
        return model

    def _by_member(self, X: np.ndarray) -> np.ndarray:
        return np.array([_log_ratio(member, X) for member in self._members])

    def _column_names(self) -> list[str]:
        return [
            str(own)
            for own in getattr(self, "feature_names_in_", range(1, self.n_features_in_ + 1))
        ]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


def _from_format_1(header: storage.Header) -> storage.Header:
    is_square = not header["own_loss"] and names.parse(header["method"])[0] == "mlc-square"
    return {**header, "first_square": is_square}


def _log_ratio(member: Model, X: np.ndarray) -> np.ndarray:
    blocks = [member.log_ratio(X[start : start + CHUNK]) for start in range(0, len(X), CHUNK)]
    return np.concatenate([[], *blocks]).clip(-MAX_LOG_RATIO, MAX_LOG_RATIO)


def _weighted(X: np.ndarray, y: np.ndarray, sample_weight: ArrayLike | None) -> Rows:
    weight = None
    if sample_weight is not None:
        weight = check_array(
            sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
        )
        if weight.shape != y.shape:
            raise InputError(f"sample_weight has shape {weight.shape}, and y has {y.shape}")
    rows = Rows(X, y, weight)
    for name, side in (("numerator", y), ("denominator", ~y)):
        if not rows.weights()[side].sum() > 0:
            raise InputError(f"the weights of the {name} class sum to zero or less")
    return rows
