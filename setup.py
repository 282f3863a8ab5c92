"""The C extensions. They are optional: where nothing compiles, their Python twins run."""

from setuptools import Extension, setup

setup(
    ext_modules=[
        Extension(
            name,
            [name.replace(".", "/") + ".c"],
            depends=["bloomguard/filter/kernel.h"],
            extra_compile_args=["-O3"],
            optional=True,
        )
        for name in ["bloomguard.filter._speedups"]
    ]
)
