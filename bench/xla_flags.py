"""XLA's flags for runs that compile hundreds of small programs, such as the tests."""

import os
from importlib.metadata import version


def compile_quickly() -> None:
    """Turn XLA's optimiser down, unless XLA_FLAGS is set. Call it before JAX first computes.

    XLA can then miscompile, as it does the derivative of `jnp.hypot`. So try a puzzling failure
    again with XLA_FLAGS set but empty.
    """
    flags = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    if version("jaxlib").startswith("0.10."):  # later, this flag is unknown and so fatal
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ.setdefault("XLA_FLAGS", flags)
