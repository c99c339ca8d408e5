"""The C extensions. Everything else about the build is in pyproject.toml."""

from pathlib import Path

from setuptools import Extension, setup


def extension(package: str) -> Extension:
    """`mwnc_net.PACKAGE._native`, built from the files in that package's `native` folder."""
    folder = Path("mwnc_net", package, "native")
    return Extension(
        f"mwnc_net.{package}._native",
        sources=sorted(map(str, folder.glob("*.c"))),
        depends=sorted(map(str, folder.glob("*.h"))),
        define_macros=[("Py_LIMITED_API", "0x030B0000")],
        py_limited_api=True,
        extra_compile_args=["-std=gnu11", "-O3", "-Wall", "-Wextra", "-fvisibility=hidden"],
    )


setup(
    ext_modules=[
        extension(package)
        for package in sorted({source.parts[1] for source in Path("mwnc_net").glob("*/native/*.c")})
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
