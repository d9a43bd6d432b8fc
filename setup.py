"""Builds the native kernels. They are optional: without them, lrbench uses torch and NumPy."""

from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_py import build_py

FOLDER = "lrbench/methods/engines/c"


def kernel(name: str, source: str, *flags: str) -> Extension:
    return Extension(
        f"lrbench.methods.engines._{name}",
        sources=[f"{FOLDER}/binding.c", f"{FOLDER}/{source}"],
        depends=[f"{FOLDER}/{name}" for name in ("kernel.h", "layout.h", "matrix_unit.h", "amx.c")],
        # Fused multiply-adds are written out, so that every compiler rounds alike.
        extra_compile_args=[
            "-O3",
            "-ffp-contract=off",
            "-fno-wrapv",
            "-fvisibility=hidden",
            *flags,
        ],
        define_macros=[
            ("Py_LIMITED_API", "0x030B0000"),
            ("MODULE", f'"_{name}"'),
            ("MODULE_INIT", f"PyInit__{name}"),
        ],
        py_limited_api=True,
        optional=True,
    )


AUTO_KERNELS = Extension(
    "lrbench.methods.kernels._compiled",
    sources=[f"lrbench/methods/kernels/c/{name}.c" for name in ("binding", "forest", "perceptron")],
    depends=["lrbench/methods/kernels/c/kernels.h"],
    extra_compile_args=["-O3", "-ffp-contract=fast", "-fno-wrapv", "-fvisibility=hidden"],
    define_macros=[("Py_LIMITED_API", "0x030B0000")],
    py_limited_api=True,
    optional=True,
)


class BuildWithData(build_py):
    """DVC keeps these two files outside the package, and an installed lrbench needs them."""

    def run(self) -> None:
        super().run()
        if not self.editable_mode:
            self.copy_file("params.yaml", str(Path(self.build_lib, "lrbench/studies")))
            self.copy_file(
                "data/jets/denominator.npz", str(Path(self.build_lib, "lrbench/tasks/jets"))
            )


setup(
    cmdclass={"build_py": BuildWithData},
    ext_modules=[
        kernel("avx2", "avx2.c"),
        kernel("amx", "amx.c"),
        kernel("avx512", "avx512.c"),
        kernel("amx_emulated", "amx.c", "-DEMULATED"),
        AUTO_KERNELS,
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
