"""The likelihood ratio of your own two samples, as a scikit-learn estimator."""

import os
import warnings
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data

from lrbench._utils import plugins
from lrbench.core.folds import assign_folds
from lrbench.errors import InputError
from lrbench.estimation import saving
from lrbench.estimation.diagnostics.checks import diagnose
from lrbench.estimation.diagnostics.diagnosis import Diagnosis
from lrbench.estimation.export import export
from lrbench.estimation.model import Description
from lrbench.estimation.support import Tally
from lrbench.estimation.workflow import Options, fit_and_judge
from lrbench.methods.learners import Method
from lrbench.methods.losses import Loss
from lrbench.methods.protocol import Protocol
from lrbench.render.bars import stage_bar
from lrbench.tables.expressions import parse
from lrbench.tables.preprocessing.frames import check_exact, to_pandas
from lrbench.tables.preprocessing.prepare import Data, check_codes, prepare
from lrbench.tables.scope import split_definition

MOSTLY_OUTSIDE = 0.2  # of the rows


class RatioEstimator(ClassifierMixin, BaseEstimator):
    """Estimates p(x | y = 1) / p(x | y = 0), whatever the two samples' sizes or total weights.

    Four members are fitted, each with another quarter of the rows held out, and their log ratios
    are averaged. Throughout, `X` is an array (n, D) or a pandas, polars or Arrow table,
    whose columns may also be categories, text or dates. Every method that takes `X` raises
    `InputError` if it holds infinity, or a missing value without `keep_missing`, and
    scikit-learn's `NotFittedError` before `fit`.

    Args:
        method: A method's name, a `Loss`, a `Learner` or a scikit-learn classifier.
        protocol: How the paper's network is trained, for the methods that use it.
        engine: What trains that network.
        device: The torch device that it trains on.
        random_state: Fixes the folds and the members.
        keep_missing: Whether to learn from missing values, their being missing included.
        seconds: How long `fit` may take, for `auto`. The result then depends on the machine.
        verbose: Show a progress bar on a terminal, and elsewhere a line for each stage.

    Attributes:
        classes_: The two labels, sorted, as scikit-learn's scores expect them.
        numerator_: The numerator's label.
        diagnosis_: The verdict on the fit. It is not saved with the model.
        out_of_fold_log_ratio_: For each fitted row, the log ratio of the member that did not
            train on it. It is not saved with the model.

    Examples:
        >>> import lrbench
        >>> X, y = lrbench.get_task("gamma").sample(5000)  # the true ratio is x / 5
        >>> model = lrbench.RatioEstimator(random_state=0).fit(X, y)
        >>> model.diagnosis_.verdict
        'every check passed'
        >>> model.ratio([[5.0], [10.0]]).round()
        array([1., 2.])
        >>> log_ratio, std = model.log_ratio(X, return_std=True)
        >>> model.log_ratio_replicas(X, 20).shape
        (20, 5000)
        >>> model.outside([[5.0], [500.0]])
        array([False,  True])
        >>> model.predict([[2.0], [9.0]]), model.predict_proba([[5.0]]).round(1)
        (array([0, 1]), array([[0.5, 0.5]]))
        >>> model.diagnose(*lrbench.get_task("gamma").sample(2000, seed=1)).passed
        True
        >>> model.save("gamma.lrb")
        >>> lrbench.RatioEstimator.load("gamma.lrb").export("gamma.onnx")
    """

    # With metadata routing, these reach `fit` and `score` without a `set_fit_request`.
    __metadata_request__fit: ClassVar = {"sample_weight": True, "groups": True, "counts": True}
    __metadata_request__score: ClassVar = {"sample_weight": True}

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
        counts: ArrayLike | None = None,
    ) -> Self:
        """Fit the ratio, and check it on held-out rows.

        Args:
            X: The rows (n, D) of both samples. Copied rows are found and merged.
            y: Their labels (n,), of two values. The greater marks the numerator. In an ordered
                category, that is the later one.
            sample_weight: Their weights (n,). `auto`, `bce-*` and `mse-*` take negative ones.
            groups: Labels (n,) or (n, k). Rows with the same label, such as the jets of one event,
                stay in one fold and count once in the errors.
            counts: For a table of cells, how many independent rows (n,) each one stands for.

        Returns:
            The estimator itself.

        Raises:
            InputError: If there are not two classes, or too few rows, or the method diverges.

        Warns:
            TrustWarning: One for each finding in `diagnosis_.warnings`.
        """
        y = to_pandas(y)
        labels = validate_data(self, y=y)
        table = self._validate(to_pandas(X), reset=True)
        check_consistent_length(table, labels)
        check_classification_targets(labels)
        classes = np.unique(labels)
        if len(classes) != 2:
            found = "1 class" if len(classes) == 1 else f"{len(classes)} classes"
            raise InputError(
                f"Only binary classification is supported. y has {found}, "
                "and a ratio needs a numerator and a denominator"
            )
        ordered = _in_order(classes.tolist(), y)
        data = Data(table, labels == ordered[1], sample_weight, groups, self.keep_missing, counts)
        options = Options(
            self.method, self.protocol, self.engine, self.device, self.random_state, self.seconds
        )
        with stage_bar(lines=True) if self.verbose else nullcontext():
            outcome = fit_and_judge(
                data,
                options,
                classes=ordered,
                columns=data.names if hasattr(self, "feature_names_in_") else None,
                labels=_column_labels(table),
            )
        self.classes_ = classes
        self._model = outcome.model
        self.diagnosis_ = outcome.diagnosis
        self.out_of_fold_log_ratio_ = outcome.fitted.out_of_fold()
        self.diagnosis_.judgement.warn()
        return self

    @property
    def numerator_(self) -> Any:
        check_is_fitted(self, "classes_")
        return self._model.description.classes[1]

    def log_ratio(self, X: ArrayLike, return_std: bool = False) -> Any:
        """The logarithm of the ratio.

        Args:
            X: Rows (n, D).
            return_std: Whether to give each row's standard error too.

        Returns:
            An array (n,), or with `return_std` a pair of them.

        Warns:
            OutsideWarning: If some rows lie far from the fitted ones.
        """
        rows, values = self._by_member(X)
        estimate = values.mean(axis=0)
        return (estimate, self._model.std(rows, values)) if return_std else estimate

    def log_ratio_replicas(self, X: ArrayLike, count: int) -> np.ndarray:
        """Other log ratios that the fitted rows allow as well as they do the estimate.

        The spread of a histogram or a mean over the replicas is its error. Replica k is one fixed
        function: the same for a row in any batch, file or process, whatever the count.

        Args:
            X: Rows (n, D).
            count: The number of replicas.

        Returns:
            An array (count, n).
        """
        rows, values = self._by_member(X)
        return self._model.replicas(rows, values, count)

    def ratio(self, X: ArrayLike) -> np.ndarray:
        """The weight that turns a denominator row into a numerator row.

        Args:
            X: Rows (n, D).

        Returns:
            An array (n,).
        """
        return np.exp(self.log_ratio(X))

    def outside(self, X: ArrayLike) -> np.ndarray:
        """Which rows lie far from the fitted ones, or have a level that the fit never saw.

        Args:
            X: Rows (n, D).

        Returns:
            A boolean array (n,).

        Raises:
            InputError: For a model of format 1, which did not record where its rows lay.
        """
        codes = self._codes(X)
        if self._model.support is None:
            raise InputError("this model did not record where its rows lay; fit it again")
        return self._model.outside(codes, Tally(self._model.description.names))

    def decision_function(self, X: ArrayLike) -> np.ndarray:
        """The log odds of `classes_[1]`, given the classes' shares of the fitted weight.

        Args:
            X: Rows (n, D).

        Returns:
            An array (n,).
        """
        log_odds = self.log_ratio(X) + self._model.description.log_odds
        return log_odds if self.classes_[1] == self.numerator_ else -log_odds

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """The probabilities that go with `decision_function`.

        Args:
            X: Rows (n, D).

        Returns:
            An array (n, 2), with a column for each of `classes_`.
        """
        return special.expit(self.decision_function(X)[:, None] * [-1, 1])

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The likelier label of each row.

        Args:
            X: Rows (n, D).

        Returns:
            An array (n,) of values from `classes_`.
        """
        is_second = self.decision_function(X) > 0
        return self.classes_[is_second.astype(int)]

    def diagnose(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        counts: ArrayLike | None = None,
    ) -> Diagnosis:
        """Run all the checks of `fit` on rows that the model has not been fitted on.

        Args:
            X: Rows (n, D) of both samples.
            y: Their labels (n,), as in `fit`.
            sample_weight: Their weights (n,).
            groups: Their groups, as in `fit`.
            counts: Their counts, as in `fit`.

        Returns:
            The verdict. Its warnings are not raised.

        Raises:
            InputError: If a label is not one of `classes_`.
        """
        codes = self._codes(X)
        model = self._model
        y = np.asarray(to_pandas(y))
        if np.shape(y) != (len(codes),) or not np.isin(y, self.classes_).all():
            raise InputError(f"y must hold one of the labels {self.classes_.tolist()} for each row")
        data = Data(codes, y == self.numerator_, sample_weight, groups, True, counts)
        rows = prepare(data, model.coding).rows
        names = model.coding.expanded_names(model.description.names)
        views = partial(model.coding.views, names=model.description.names)
        log_ratio = model.by_member(rows.X).mean(axis=0)
        return diagnose(rows, log_ratio, names, assign_folds(rows, 0), views=views)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as it was fitted, to a file that holds no code.

        Args:
            path: Where to write. `load` and `lrbench predict` read it.

        Raises:
            InputError: If the method is a learner or a classifier of your own.
        """
        check_is_fitted(self, "classes_")
        saving.write_model(Path(path), self._model)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write an ONNX graph from `X`, float32 (n, D), to `log_ratio` (n,), after checking it.

        Args:
            path: Where to write.

        Raises:
            InputError: If the `onnx` extra is missing, or float32 is too coarse for a column.
        """
        check_is_fitted(self, "classes_")
        export(self._model, Path(path))

    @classmethod
    def load(cls, path: str | os.PathLike[str], loss: Loss | None = None) -> Self:
        """Read a model that `save` or `lrbench fit` wrote.

        Args:
            path: The model's file.
            loss: Your own `Loss`, if the model was fitted with one. It is code, so no file has it.

        Returns:
            A fitted estimator.

        Raises:
            DamagedFileError: If the file has changed since it was written.
            InputError: If the loss is missing, or the file is from a newer release.
        """
        fitted = saving.read_model(Path(path), loss)
        stored = fitted.description
        model = cls(
            loss if loss and stored.users_loss else stored.method,
            protocol=Protocol(**stored.protocol) if stored.protocol else None,
            random_state=stored.random_state,
            keep_missing=stored.keep_missing,
        )
        model.classes_ = np.array(sorted(stored.classes))
        model.n_features_in_ = stored.features
        model._model = fitted
        if stored.columns:
            model.feature_names_in_ = np.array(stored.columns, object)
        return model

    def _validate(self, X: ArrayLike, reset: bool) -> pd.DataFrame | np.ndarray:
        if isinstance(X, pd.DataFrame) and X.size:
            return validate_data(self, X, reset=reset, skip_check_array=True)
        floats = validate_data(self, X, dtype=np.float64, reset=reset, ensure_all_finite=False)
        if reset and np.asarray(X).dtype.kind in "iu":
            for place, column in enumerate(np.asarray(X).T):
                check_exact(place + 1, pd.Series(column), floats[:, place])
        return floats

    def _codes(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "classes_")
        coding = self._model.coding
        description = self._model.description
        X = _in_fitted_order(to_pandas(X), description.labels)
        if any(coding.levels) and not isinstance(X, pd.DataFrame):
            X = pd.DataFrame(X, columns=description.columns)
        codes = coding.codes(self._validate(X, reset=False))
        check_codes(codes, description.names, description.keep_missing or self.keep_missing)
        return codes

    def _by_member(self, X: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The expanded rows and the members' log ratios, with a warning if rows lie outside."""
        codes = self._codes(X)
        tally = Tally(self._model.description.names)
        self._model.outside(codes, tally)
        _check_computed(self._model.description, tally)
        for warning in tally.warnings():
            warnings.warn(warning, stacklevel=3)
        rows = self._model.coding.expand(codes)
        return rows, self._model.by_member(rows)

    def __getstate__(self) -> dict[str, Any]:
        """It names no class but the public ones, unless the model is code that no file can hold."""
        state = dict(super().__getstate__())
        if isinstance(self.protocol, Protocol):
            state["protocol"] = self.protocol.model_dump()
        if "_model" in state and not plugins.is_reference(self._model.description.method):
            with suppress(InputError):
                state["_model"] = saving.model_bytes(self._model)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if isinstance(state["protocol"], dict):
            self.protocol = Protocol(**state["protocol"])
        if isinstance(state.get("_model"), bytes):
            loss = self.method if isinstance(self.method, Loss) else None
            self._model = saving.model_from_bytes(state["_model"], loss)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        tags.input_tags.allow_nan = self.keep_missing
        return tags


def _in_order(classes: list[Any], y: Any) -> list[Any]:
    """The denominator's label, then the numerator's."""
    kind = (
        (y.iloc[:, 0] if isinstance(y, pd.DataFrame) else y).dtype if hasattr(y, "shape") else None
    )
    if isinstance(kind, pd.CategoricalDtype) and kind.ordered:
        return sorted(classes, key=kind.categories.get_loc)
    return classes


def _column_labels(X: ArrayLike) -> list[str]:
    """A DataFrame's, if they are numbers or tuples. scikit-learn checks those that are text."""
    if not isinstance(X, pd.DataFrame) or any(isinstance(label, str) for label in X.columns):
        return []
    return list(map(str, X.columns))


def _in_fitted_order(X: Any, fitted: list[str]) -> Any:
    """Columns that are labelled by the fit's numbers or tuples are matched by those."""
    given = _column_labels(X)
    if given == fitted or sorted(given) != sorted(fitted) or len(set(given)) < len(given):
        return X
    return X.iloc[:, list(map(given.index, fitted))]


def _check_computed(description: Description, tally: Tally) -> None:
    """A definition that replaced a column leaves its name, so only the values show a raw one."""
    for name, text in map(split_definition, description.reading.get("definitions", ())):
        is_off = max(tally.outside[name], tally.shrunk[name]) > MOSTLY_OUTSIDE * tally.rows
        if is_off and name in parse(text, lambda _: False).names():
            raise InputError(
                f"the model's column {name!r} is {text}, and these values look like the raw ones; "
                "compute it first, or use `lrbench predict`"
            )
