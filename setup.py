"""Builds the native kernel. It is optional: without it, lrbench uses the torch engine."""

from setuptools import Extension, setup

kernel = Extension(
    "lrbench.engines._kernel",
    sources=["lrbench/engines/binding.c", "lrbench/engines/kernel.c"],
    depends=["lrbench/engines/kernel.h"],
    # Fused multiply-adds are written out, so that every compiler rounds alike.
    extra_compile_args=["-O3", "-ffp-contract=off", "-fvisibility=hidden"],
    define_macros=[("Py_LIMITED_API", "0x030B0000")],
    py_limited_api=True,
    optional=True,
)
setup(ext_modules=[kernel], options={"bdist_wheel": {"py_limited_api": "cp311"}})
