"""Published results must replay on another CPU, whose maths library rounds differently."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import lrbench
from lrbench.benchmark.tasks.datasets import draw_dataset
from lrbench._utils.digests import digest
from lrbench.methods.learners import get_learner

lrbench.Task.scored_size = 2000  # the flows are slow
data = draw_dataset(lrbench.get_task("jets:d=2"), 3000, seed=0)
print(data.digest)
for method in ("mlc-exp", "mse-probit"):
    learner = get_learner(method, protocol=lrbench.Protocol(max_epochs=5))
    print(digest(learner.fit(*data.split(), seed=0).parameters))
"""


@pytest.mark.slow
def test_data_and_weights_do_not_depend_on_the_code_path_of_torchs_maths():
    def output(**settings):
        command, environment = [sys.executable, "-c", PROGRAM], os.environ | settings
        return subprocess.run(command, env=environment, capture_output=True, check=True).stdout

    here = output()
    assert len(here.split()) == 3
    assert here == output(MKL_CBWR="COMPATIBLE", ATEN_CPU_CAPABILITY="avx2")
