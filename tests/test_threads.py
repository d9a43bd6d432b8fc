import os
import subprocess
import sys

PROGRAM = """
from threadpoolctl import threadpool_info
from lrbench._utils.threads import one_thread

def openmp_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "openmp"}

with one_thread():
    assert not openmp_threads()
import sklearn
with one_thread():
    assert openmp_threads() == {1}
assert openmp_threads() == {3}
"""


def test_a_library_that_is_loaded_later_is_limited_too():
    environment = os.environ | {"OMP_NUM_THREADS": "3"}
    assert subprocess.run([sys.executable, "-c", PROGRAM], env=environment).returncode == 0
