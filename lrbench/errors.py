"""Errors and warnings that users may want to catch or filter by name."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """Something the user gave cannot be used. The message names the cause in one line."""


class DamagedFileError(InputError):
    """A file that lrbench wrote cannot be read back."""


class DivergedError(InputError):
    """The chosen method could not be trained on these data."""


class WorkerLostError(RuntimeError):
    """A worker or its scheduler is gone. Finished work is kept, and a rerun goes on from it."""


class WaitingWarning(UserWarning):
    """Nothing can be done until another command ends, or until a cluster has workers."""


class FileWarning(UserWarning):
    """Something was assumed, skipped or dropped in reading a user's file."""


class DamagedFileWarning(UserWarning):
    """A file that lrbench wrote cannot be read back, and is skipped or made again."""


class TrackingWarning(UserWarning):
    """MLflow could not be written to. The results are safe, and can be logged later."""


class TrustWarning(UserWarning):
    """Base class of the warnings that an estimated ratio may be wrong."""


class PoorOverlapWarning(TrustWarning):
    """One sample has rows where the other has next to none."""


class DominantWeightsWarning(TrustWarning):
    """A few rows carry most of a sample's weight, as given or after reweighting."""


class NoSignalWarning(TrustWarning):
    """A notice that the estimate is no better than a ratio of 1. It does not fail the verdict."""


class CutShortWarning(TrustWarning):
    """A notice that `seconds` ended the training early. It does not fail the verdict."""


class PoorClosureWarning(TrustWarning):
    """The reweighted denominator still differs from the numerator, or another fit does better."""


class GroupedRowsWarning(TrustWarning):
    """Rows come in groups that were not declared, so held-out rows are not independent."""


class SuspectColumnWarning(TrustWarning):
    """A feature looks like an identifier or a weight."""


class OutsideWarning(TrustWarning):
    """Rows to predict lie outside those that were fitted, or seem to be in other units."""


class ImbalanceWarning(TrustWarning):
    """The weights cannot give a column its mean in the target, or a level its share."""


class PoorFitWarning(TrustWarning):
    """No value of the parameters lets the simulation describe the data."""


class ExtrapolationWarning(TrustWarning):
    """The estimate lies outside the range that was simulated, or needs a joint point."""


class DegenerateWarning(TrustWarning):
    """The data cannot tell two parameters apart, or two values of one."""


class FewEventsWarning(TrustWarning):
    """A notice that a parameter rests on so few events that its intervals may be too wide."""


class OutdatedWarning(TrustWarning):
    """A stored analysis lacks what today's tests need, and must be trained again."""


class PoorSurrogateWarning(TrustWarning):
    """A classifier can tell a fitted flow from the sample that it imitates."""


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs the package {module}, from the '{extra}' extra: "
            f"run pip install '.[{extra}]' in a clone of lrbench"
        ) from error
