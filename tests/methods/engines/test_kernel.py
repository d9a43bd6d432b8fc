import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from lrbench.methods.engines import native

KERNEL = native.load_kernel("avx2")  # all kernels share the binding that checks buffers
pytestmark = pytest.mark.skipif(not KERNEL, reason="no native kernel")


def floats(*shape):
    return np.zeros(shape, np.float32)


def read_only(array):
    array.flags.writeable = False
    return array


FORWARD = {
    "widths": (2, 64),
    "parameters": floats(257),
    "x": floats(10, 2),
    "z": floats(10),
    "activations": floats(64 * 64),
    "dropout": 0.1,
    "random": np.ones(32, np.uint32),
}
FAULTS = [
    ("widths", (2, 60), "multiples of 64"),
    ("widths", (2,), "hidden layers"),
    ("widths", (-1, 64), "positive"),
    ("widths", (2, "64"), "integer"),
    ("parameters", floats(256), "257 items"),
    ("parameters", np.zeros(257), "type 'f'"),
    ("x", floats(10, 3), "column"),
    ("x", floats(20), "dimension"),
    ("x", floats(10, 4)[:, ::2], "contiguous"),
    ("z", floats(9), "10 items"),
    ("z", read_only(floats(10)), "read-only"),
    ("activations", floats(10 * 64), "4096 items"),
    ("dropout", 1.0, "dropout"),
    ("random", np.ones(31, np.uint32), "32 items"),
    ("random", None, "bytes-like"),
]


@pytest.mark.parametrize(("name", "value", "cause"), FAULTS)
def test_forward_checks_its_buffers(name, value, cause):
    KERNEL.forward(*FORWARD.values())
    with pytest.raises((TypeError, ValueError), match=cause):
        KERNEL.forward(*{**FORWARD, name: value}.values())


@pytest.mark.parametrize("short", range(3))
def test_backward_checks_its_buffers(short):
    slope, kept, gradient = (floats(n - (k == short)) for k, n in enumerate((10, 4096, 257)))
    with pytest.raises(ValueError, match="must hold"):
        KERNEL.backward((2, 64), floats(257), floats(10, 2), slope, kept, 0.1, gradient)


@pytest.mark.skipif(not shutil.which("cc"), reason="no compiler")
@pytest.mark.parametrize(
    ("name", "options"), [("avx2.c", []), ("avx512.c", []), ("amx.c", ["-DEMULATED"])]
)
def test_the_kernels_are_clean_under_the_sanitizers(tmp_path, name, options):
    """The sanitizers cannot see into the matrix unit, so they watch its emulation."""
    if name == "avx512.c" and not native.load_kernel("avx512"):
        pytest.skip("no avx512 kernel")
    source, program = Path(native.__file__).with_name("c"), tmp_path / "sanitize"
    flags = ["-O1", "-Wall", "-Werror", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    files = [*options, source / name, Path(__file__).with_name("sanitize.c")]
    subprocess.run(["cc", *flags, "-I", source, *files, "-o", program, "-lm"], check=True)
    run = subprocess.run([program], capture_output=True, text=True)
    assert (run.returncode, run.stdout, run.stderr) == (0, "108 cases\n", "")
