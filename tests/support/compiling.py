"""For programs that run once, where compiling takes far longer than running."""

import jax


def quickly(function, *arguments):
    """function(*arguments) under jit, with LLVM's optimisations off."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})(*arguments)
