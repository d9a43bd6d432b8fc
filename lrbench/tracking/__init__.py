"""Mirrors results into MLflow. The result files stay the source of truth.

It never trains. It may import `report`, and `studies` to follow a run as it goes.
"""

from lrbench.results.collection import Collection
from lrbench.tracking.entries import all_entries
from lrbench.tracking.log import Log


def track_collection(collection: Collection) -> int:
    """Log what MLflow lacks, and return how many runs were written."""
    return Log(collection.name).write(all_entries(collection))
