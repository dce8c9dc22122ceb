"""`jax.jit` with the CPU compiler's options that suit many small kernels."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import find_top_trace

# XLA hands small reductions to a library made for large ones, which doubles a scan's time.
_OWN_REDUCTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}
# Where the older emitters still exist they compile in half the time, and run about as fast.
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
# LLVM's third level takes a third longer, and gains nothing on kernels this small. Its first
# slows a scan by half.
_LEVEL = "xla_backend_optimization_level"


@functools.cache
def compiler_options() -> dict[str, Any]:
    """Those of the options that this version of XLA knows. They change nothing on a GPU."""
    known: dict[str, Any] = {}
    if jax.default_backend() == "cpu" and _LEVEL not in os.environ.get("XLA_FLAGS", ""):
        known[_LEVEL] = 2
    for option in (_OWN_REDUCTIONS, _OLDER_EMITTERS):
        try:
            jax.jit(lambda: (), compiler_options=option).lower().compile()
        except jax.errors.JaxRuntimeError:
            continue
        known |= option
    return known


class _Compiled:
    """A function with two compiled forms, since an inner `jit` may not have options."""

    __slots__ = ("__dict__", "__weakref__", "_function", "_nested", "_options", "_outermost")

    def __init__(self, function: Callable, options: dict[str, Any]) -> None:
        self._function, self._options = function, options
        self._nested = jax.jit(function, **options)
        self._outermost: Any = None
        functools.update_wrapper(self, function)

    def _with_options(self) -> Any:
        if self._outermost is None:
            options = {"compiler_options": compiler_options(), **self._options}
            self._outermost = jax.jit(self._function, **options)
        return self._outermost

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        is_outermost = type(find_top_trace(())).__name__ == "EvalTrace"
        return (self._with_options() if is_outermost else self._nested)(*arguments, **keywords)

    def lower(self, *arguments: Any, **keywords: Any) -> jax.stages.Lowered:
        """As `jax.jit(function).lower`."""
        return self._with_options().lower(*arguments, **keywords)


def jit(function: Callable, **jit_options: Any) -> _Compiled:
    """Like `jax.jit`, and on a CPU faster to compile and to run for programs that hold the filter.

    JAX takes compiler options on the outermost `jit` alone, so use this there, as in
    `etcphd.jit(jax.vmap(...))`. Inside another transformation it is a plain `jax.jit`.
    """
    return _Compiled(function, jit_options)
