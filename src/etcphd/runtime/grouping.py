"""Joining runs of a core's kernels into one each.

Starting a kernel takes about as long as most of the filter's do. XLA can compile a call as a single
kernel, but does so only for tiny loops. No operation is changed, and so no result.
"""

import collections
import heapq
import itertools
import math
from collections.abc import Iterator
from typing import Any

from etcphd.runtime.hlo import ON_SEVERAL_THREADS, TOKEN, TUPLE

_MOST_KERNELS = 32  # in a group; more gain nothing, and LLVM's time grows faster than their number
_AS_ONE_KERNEL = {"key": "xla_cpu_small_call", "value": "true"}
_NO_WORK = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}
_CONTROL = {"while", "conditional", "call"}
# What needs nothing of XLA's runtime, unlike a sort, a matrix product or a collective.
_PLAIN = """
    abs add and atan2 bitcast-convert broadcast ceil clamp compare concatenate convert copy cosine
    count-leading-zeros divide dynamic-slice dynamic-update-slice erf exponential
    exponential-minus-one floor fusion gather iota is-finite log log-plus-one maximum minimum
    multiply negate not or pad popcnt power reduce reduce-precision reduce-window remainder reshape
    reverse round-nearest-afz round-nearest-even rsqrt select shift-left shift-right-arithmetic
    shift-right-logical sign sine slice sqrt subtract tanh transpose xor
"""
_JOINABLE = {*_PLAIN.split(), *_NO_WORK, *_CONTROL}
_LOCAL_BITS = 32  # an instruction's id is its computation's, followed by these


def group_kernels(module: Any) -> None:
    """Put the kernels of an optimised HLO module in groups."""
    computations = {each.id: each for each in module.computations}
    sizes: dict[int, float] = {}
    for each in module.computations:  # callees come first
        sizes[each.id] = sum(_kernels(instruction, sizes) for instruction in each.instructions)
    fresh_ids = itertools.count(max(computations) + 1)
    callees: dict[int, list] = {}
    waiting = [module.entry_computation_id]
    while waiting:
        computation = computations[waiting.pop()]
        if computation.id in callees:
            continue
        rewrite = _Rewrite(computation)
        for part in _groups(computation, sizes):
            if isinstance(part, list):
                rewrite.add_call(part, next(fresh_ids))
                continue
            rewrite.add(part)
            if part.opcode in _CONTROL and not part.frontend_attributes.entries:
                waiting += part.called_computation_ids
        computations[computation.id], callees[computation.id] = rewrite.outer, rewrite.callees
    del module.computations[:]
    for number, computation in computations.items():
        module.computations.extend([*callees.get(number, []), computation])


def _kernels(instruction: Any, sizes: dict[int, float]) -> float:
    """How many kernels an instruction stands for; infinite if it cannot be part of one."""
    inner = sum(sizes[called] for called in instruction.called_computation_ids)
    if (
        instruction.opcode not in _JOINABLE
        or instruction.fusion_kind not in ("", "kLoop")
        or ON_SEVERAL_THREADS in instruction.backend_config
        or _has_token(instruction.shape)
        or inner == math.inf
    ):
        return math.inf
    return 1 + inner if instruction.opcode in _CONTROL else instruction.opcode not in _NO_WORK


def _has_token(shape: Any) -> bool:
    return shape.element_type == TOKEN or any(map(_has_token, shape.tuple_shapes))


def _groups(computation: Any, sizes: dict[int, float]) -> Iterator[Any]:
    """The instructions in an order that they can run in, those of a group together in a list.

    What cannot join a group waits for as long as anything else is ready, so that cuts are few.
    """
    instructions = list(computation.instructions)
    followers, unmet = collections.defaultdict(list), {}
    for place, each in enumerate(instructions):
        unmet[place] = len(_needs(each))
        for need in _needs(each):
            followers[need].append(place)

    def entry(place: int) -> tuple[bool, int, float]:
        size = _kernels(instructions[place], sizes)
        return size > _MOST_KERNELS or instructions[place].id == computation.root_id, place, size

    ready = sorted(entry(place) for place, count in unmet.items() if not count)
    group: dict[int, Any] = {}
    filled = 0.0
    while ready:
        stands_alone, place, size = heapq.heappop(ready)
        each = instructions[place]
        if group and (stands_alone or filled + size > _MOST_KERNELS):
            yield list(group.values())
            group, filled = {}, 0.0
        if stands_alone or (each.opcode in _NO_WORK and _needs(each).isdisjoint(group)):
            yield each
        else:
            group[each.id], filled = each, filled + size
        for follower in followers[each.id]:
            unmet[follower] -= 1
            if not unmet[follower]:
                heapq.heappush(ready, entry(follower))
    if group:
        yield list(group.values())


def _needs(instruction: Any) -> set[int]:
    """What must have run before it: its operands, and the readers of what it overwrites."""
    return {*instruction.operand_ids, *instruction.control_predecessor_ids}


class _Rewrite:
    """A computation built anew, with calls in place of its groups. Values keep their ids."""

    def __init__(self, computation: Any) -> None:
        self.outer, self.callees = type(computation)(), list[Any]()
        self.outer.CopyFrom(computation)
        del self.outer.instructions[:]
        self._originals = {each.id: each for each in computation.instructions}
        self._users = collections.defaultdict(set)
        for each in computation.instructions:
            for operand in each.operand_ids:
                self._users[operand].add(each.id)
        self._fresh_ids = itertools.count(max(self._originals) + 1)
        self._call_of: dict[int, int] = {}

    def add(self, instruction: Any) -> None:
        self.outer.instructions.append(instruction)
        earlier = self._outside(instruction.control_predecessor_ids)
        self.outer.instructions[-1].control_predecessor_ids[:] = earlier

    def add_call(self, group: list, number: int) -> None:
        inside = {each.id for each in group}
        needed = dict.fromkeys(i for each in group for i in each.operand_ids if i not in inside)
        given = [self._originals[i] for i in needed]
        results = [each for each in group if self._users[each.id] - inside]
        earlier = [i for each in group for i in each.control_predecessor_ids if i not in inside]
        call = self.outer.instructions.add(
            name=f"group.{group[0].name}",
            opcode="call",
            id=next(self._fresh_ids),
            shape={"element_type": TUPLE, "tuple_shapes": [each.shape for each in results]},
            operand_ids=[each.id for each in given],
            control_predecessor_ids=self._outside(earlier),
            called_computation_ids=[number],
            frontend_attributes={"entries": [_AS_ONE_KERNEL]},
        )
        for index, each in enumerate(results):
            self.outer.instructions.add(
                **_like(each, "get-tuple-element"), operand_ids=[call.id], tuple_index=index
            )
        self._call_of |= dict.fromkeys(inside, call.id)

        body = type(self.outer)(name=f"group_body.{number}", id=number)
        for index, each in enumerate(given):
            body.instructions.add(**_like(each, "parameter"), parameter_number=index)
        body.instructions.extend(group)
        body.instructions.add(**_like(call, "tuple"), operand_ids=[each.id for each in results])
        self.callees.append(_renumbered(body, inside))

    def _outside(self, ids: Any) -> list[int]:
        return list(dict.fromkeys(self._call_of.get(each, each) for each in ids))


def _like(instruction: Any, opcode: str) -> dict[str, Any]:
    """The fields of another instruction for the same value."""
    return {
        "name": instruction.name,
        "id": instruction.id,
        "shape": instruction.shape,
        "opcode": opcode,
    }


def _renumbered(body: Any, ordered: set[int]) -> Any:
    """The computation with names and ids of its own, and its last instruction as its root."""
    ids = {each.id: body.id << _LOCAL_BITS | place for place, each in enumerate(body.instructions)}
    for each in body.instructions:
        each.name += f".in_{body.id}"
        each.id, each.operand_ids[:] = ids[each.id], [ids[i] for i in each.operand_ids]
        each.control_predecessor_ids[:] = [
            ids[i] for i in each.control_predecessor_ids if i in ordered
        ]
    body.root_id = body.instructions[-1].id
    return body
