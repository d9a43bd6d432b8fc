import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch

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


def digest_under_the_sanitizers(folder, name, *options):
    if not shutil.which("cc"):
        pytest.skip("no compiler")
    source, program = Path(native.__file__).with_name("c"), folder / "sanitize"
    flags = ["-O1", "-Wall", "-Werror", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    files = [*options, source / name, Path(__file__).with_name("sanitize.c")]
    subprocess.run(["cc", *flags, "-I", source, *files, "-o", program, "-lm"], check=True)
    run = subprocess.run([program], capture_output=True, text=True)
    cases, _, digest = run.stdout.partition(", digest ")
    assert (run.returncode, cases, run.stderr) == (0, "108 cases", "")
    return digest


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("avx2.c", []),
        ("avx512.c", []),
        pytest.param("amx.c", ["-DEMULATED"], marks=pytest.mark.slow),
    ],
)
def test_the_kernels_are_clean_under_the_sanitizers(tmp_path, name, options):
    """The sanitizers cannot see into the matrix unit, so they watch its emulation."""
    if name == "avx512.c" and not native.load_kernel("avx512"):
        pytest.skip("no avx512 kernel")
    assert digest_under_the_sanitizers(tmp_path, name, *options)


@pytest.mark.skipif(torch.backends.cpu.get_cpu_capability() != "AVX512", reason="no AVX-512")
@pytest.mark.slow
def test_wider_registers_give_the_float32_kernel_the_same_bits(tmp_path):
    narrow = digest_under_the_sanitizers(tmp_path, "avx2.c", "-DUSE_AVX512=0")
    assert digest_under_the_sanitizers(tmp_path, "avx2.c", "-DUSE_AVX512=1") == narrow
