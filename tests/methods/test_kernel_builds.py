import importlib
import shutil
import subprocess
from pathlib import Path

import pytest

from lrbench.errors import FallbackWarning
from lrbench.methods import kernels

SANITIZERS = ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
BUILDS = {
    "this CPU's width": (["cc", *SANITIZERS], []),
    "128 bits": (["cc", *SANITIZERS, "-DVECTOR_BYTES=16"], []),
    "ARM": (["aarch64-linux-gnu-gcc", "-O3", "-static"], ["qemu-aarch64"]),
}


@pytest.mark.parametrize("build", BUILDS)
def test_each_build_agrees_with_plain_loops(tmp_path, build):
    compiler, emulator = BUILDS[build]
    if not (kernels.compiled() and all(map(shutil.which, [compiler[0], *emulator]))):
        pytest.skip(f"it needs {compiler[0]} {' '.join(emulator)}")
    source, program = Path(kernels.__file__).with_name("c"), tmp_path / "check"
    files = [
        source / "forest.c",
        source / "perceptron.c",
        Path(__file__).parent / "kernels_check.c",
    ]
    flags = ["-Wall", "-Werror", "-I", source]
    subprocess.run([*compiler, *flags, *files, "-o", program, "-lm"], check=True)
    run = subprocess.run([*emulator, program], capture_output=True, text=True)
    assert (run.returncode, run.stdout, run.stderr) == (0, "24 of 24 right\n", "")


@pytest.mark.parametrize(
    ("error", "cure"),
    [(ModuleNotFoundError(), "Install GCC"), (ImportError("no AVX2"), "no AVX2.*Use a machine")],
)
def test_falling_back_is_said_once_with_its_reason_and_cure(monkeypatch, request, error, cure):
    def refuse(name):
        raise error

    request.addfinalizer(kernels.compiled.cache_clear)
    kernels.compiled.cache_clear()
    with pytest.warns(FallbackWarning, match=cure) as caught, monkeypatch.context() as patch:  # noqa: PT031
        patch.setattr(importlib, "import_module", refuse)
        assert kernels.compiled() is kernels.compiled() is None
    assert len(caught) == 1
