"""Mirrors results into MLflow. The result files stay the source of truth.

It never trains. It may import `report`, and `studies` to follow a run as it goes.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from lrbench.results.collection import Collection


def track_collection(collection: "Collection") -> int:
    """Log all that MLflow lacks of a folder's results, and return how many runs were written."""
    from lrbench.tracking.collection import log_collection

    return log_collection(collection, single_fits=True).runs
