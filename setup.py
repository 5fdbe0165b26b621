"""Builds the C kernel; everything else about the distribution is in pyproject.toml."""

from pathlib import Path

from setuptools import Extension, setup

KERNEL = Path("codec/rackmsr_codec/kernel")

setup(
    ext_modules=[
        Extension(
            "rackmsr_codec.kernel._native",
            sources=sorted(path.as_posix() for path in KERNEL.glob("*.c")),
            depends=sorted(path.as_posix() for path in KERNEL.glob("*.h")),
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            extra_compile_args=["-std=c11", "-O3", "-g0", "-fvisibility=hidden"],
            py_limited_api=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
