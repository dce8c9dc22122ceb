"""What is done to a program of ours after XLA's CPU compiler has fused it. No result changes."""

import math
from typing import Any

from etcphd.runtime.grouping import group_kernels
from etcphd.runtime.hlo import ON_SEVERAL_THREADS, TOKEN, TUPLE, read_module, write_module

_WORTH_THREADS = 2**20  # elements


def last_pass(serialised: bytes) -> bytes:
    """From one serialised HLO module to another."""
    module = read_module(serialised)
    _drop_metadata(module)
    _drop_fences(module)
    _share_reducers(module)
    _drop_uncalled(module)
    _keep_to_one_thread(module)
    group_kernels(module)
    return write_module(module)


def _keep_to_one_thread(module: Any) -> None:
    """XLA shares out kernels that take less time than waking a thread does."""
    computations = {each.id: each for each in module.computations}
    for computation in module.computations:
        for kernel in computation.instructions:
            if ON_SEVERAL_THREADS in kernel.backend_config and kernel.fusion_kind in ("", "kLoop"):
                steps = [kernel]
                for called in kernel.called_computation_ids:
                    steps += computations[called].instructions
                if max(math.prod(step.shape.dimensions) for step in steps) < _WORTH_THREADS:
                    kernel.backend_config = b""


def _drop_metadata(module: Any) -> None:
    """XLA mixes up the source lines of a module that it is handed back, and copies them slowly."""
    for computation in module.computations:
        for each in computation.instructions:
            each.metadata = b""


def _drop_fences(module: Any) -> None:
    """A call that only returns its argument has kept kernels apart, and is now just a name."""
    idle = {
        each.id
        for each in module.computations
        if len(each.instructions) == 1
        and each.instructions[0].opcode == "parameter"
        and each.instructions[0].shape.element_type not in (TUPLE, TOKEN)
    }
    for computation in module.computations:
        for each in computation.instructions:
            if each.opcode == "call" and each.called_computation_ids[0] in idle:
                each.opcode = "bitcast"
                each.ClearField("called_computation_ids")
                each.ClearField("frontend_attributes")


def _share_reducers(module: Any) -> None:
    """Every reduction has its own copy of "add", whose buffers each call of the program sets up."""
    computations = {each.id: each for each in module.computations}
    first_of_form: dict[bytes, int] = {}
    for computation in module.computations:
        for each in computation.instructions:
            if each.opcode == "reduce":
                (own,) = each.called_computation_ids
                each.called_computation_ids[0] = first_of_form.setdefault(
                    _form(computations[own]), own
                )


def _drop_uncalled(module: Any) -> None:
    called = {module.entry_computation_id}
    for place, computation in reversed(list(enumerate(module.computations))):  # callers first
        if computation.id not in called:
            del module.computations[place]
            continue
        for each in computation.instructions:
            called.update(each.called_computation_ids)


def _form(computation: Any) -> bytes:
    """What it computes, without names and ids."""
    places = {each.id: place for place, each in enumerate(computation.instructions)}
    form = type(computation)(
        instructions=computation.instructions, root_id=places[computation.root_id]
    )
    for each in form.instructions:
        each.name, each.id = "", 0
        each.operand_ids[:] = [places[operand] for operand in each.operand_ids]
    return form.SerializeToString()
