"""A kernel is compiled once for a machine, and is then loaded without Numba."""

import os
import subprocess

import pytest

from lrbench.methods.kernels.compiling import cpu_has

FOREST = """
import sys, numpy as np
from lrbench.methods.kernels.forest import Forest
stump = Forest(np.array([0]), np.array([0, -1, -1]), np.arange(3.0), np.array(3 * [[1, 2]]))
print(*stump.total(np.array([[-1.0], [1.0]]), 0), "numba" in sys.modules)
"""
NETWORK = """
import numpy as np
from lrbench._utils.digests import digest
from lrbench.methods.kernels.network import Passes
rng = np.random.default_rng(0)
parameters, x, slope = (rng.normal(0, 0.2, n).astype("f4") for n in (16833, (333, 2), 333))
passes, gradient = Passes((2, 64, 128, 64), 0.1, 333), np.ones_like(parameters)
z = passes.forward(parameters, x, rng)
passes.backward(parameters, x, slope, gradient)
print(digest(z, gradient), z.sum(), np.abs(gradient - 1).sum())
"""


def start(spawn, program, **variables):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return spawn("-c", program, env=os.environ | variables, **pipes)


def finish(process):
    out, err = process.communicate()
    return out.split(), "compiling the" in err


def test_of_several_processes_one_compiles_and_damage_is_mended(spawn, tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path)}
    processes = [start(spawn, FOREST, **cache) for _ in range(3)]
    loaded, compiled = (["1.0", "2.0", "False"], False), (["1.0", "2.0", "True"], True)
    assert sorted(map(finish, processes)) == [loaded, loaded, compiled]
    (path,) = tmp_path.rglob("forest-*.safetensors")
    path.write_bytes(path.read_bytes()[:-9] + bytes(range(9)))
    assert finish(start(spawn, FOREST, **cache)) == compiled


def test_it_runs_without_a_cache_that_can_be_written(spawn, tmp_path):
    (tmp_path / "file").touch()
    found = finish(start(spawn, FOREST, NUMBA_CACHE_DIR=str(tmp_path / "file")))
    assert found == (["1.0", "2.0", "True"], True)


@pytest.mark.skipif(not cpu_has("avx2"), reason="it runs the code of older x86 CPUs")
def test_narrower_registers_give_the_same_network(spawn):
    cpus = [
        {},
        {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"},
        {"NUMBA_CPU_NAME": "x86-64"},
    ]
    processes = [start(spawn, NETWORK, **cpu) for cpu in cpus]
    here, with_avx2, without_fma = (finish(process)[0] for process in processes)
    assert with_avx2 == here
    assert [*map(float, without_fma[1:])] == pytest.approx([*map(float, here[1:])], rel=1e-4)
