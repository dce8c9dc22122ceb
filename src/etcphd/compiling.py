"""`jax.jit` with the CPU compiler's options that suit many small kernels."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import find_top_trace

# XLA hands small reductions to a library made for large ones, which doubles a scan's time.
_OWN_REDUCTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}
# Where the older emitters still exist they compile in half the time, and run about as fast.
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def compiler_options() -> dict[str, Any]:
    """Those of the options that this version of XLA knows. They change nothing on a GPU."""
    known: dict[str, Any] = {}
    for option in (_OWN_REDUCTIONS, _OLDER_EMITTERS):
        try:
            jax.jit(lambda: (), compiler_options=option).lower().compile()
        except jax.errors.JaxRuntimeError:
            continue
        known |= option
    return known


def jit(function: Callable, **jit_options: Any) -> Callable:
    """Like `jax.jit`, and on a CPU about twice as fast for programs that hold the filter.

    JAX takes compiler options on the outermost `jit` alone, so use this there, as in
    `etcphd.jit(jax.vmap(...))`. Inside another transformation it is a plain `jax.jit`.
    """
    nested = jax.jit(function, **jit_options)

    @functools.cache
    def outermost() -> Any:
        return jax.jit(function, compiler_options=compiler_options(), **jit_options)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        is_outermost = type(find_top_trace(())).__name__ == "EvalTrace"
        return (outermost() if is_outermost else nested)(*arguments, **keywords)

    call.lower = lambda *a, **k: outermost().lower(*a, **k)  # type: ignore[attr-defined]
    return call
