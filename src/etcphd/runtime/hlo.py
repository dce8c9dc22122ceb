"""The part of XLA's `HloModuleProto` that says what feeds what. All else passes through unread."""

import functools
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

TUPLE, TOKEN = 13, 17  # element types
ON_SEVERAL_THREADS = b"outer_dimension_partitions"  # in an instruction's `backend_config`

# The numbers are those of XLA's hlo.proto and xla_data.proto. A star marks a repeated field.
_MESSAGES = {
    "Module": {"computations": (3, "*Computation"), "entry_computation_id": (6, "int64")},
    "Computation": {
        "name": (1, "string"),
        "instructions": (2, "*Instruction"),
        "id": (5, "int64"),
        "root_id": (6, "int64"),
    },
    "Instruction": {
        "name": (1, "string"),
        "opcode": (2, "string"),
        "shape": (3, "Shape"),
        "metadata": (7, "bytes"),
        "parameter_number": (9, "int64"),
        "fusion_kind": (11, "string"),
        "tuple_index": (13, "int64"),
        "id": (35, "int64"),
        "operand_ids": (36, "*int64"),
        "control_predecessor_ids": (37, "*int64"),
        "called_computation_ids": (38, "*int64"),
        "backend_config": (43, "bytes"),
        "frontend_attributes": (68, "Attributes"),
    },
    "Shape": {
        "element_type": (2, "int64"),
        "dimensions": (3, "*int64"),
        "tuple_shapes": (4, "*Shape"),
    },
    "Attributes": {"entries": (1, "*Attribute")},
    "Attribute": {"key": (1, "string"), "value": (2, "string")},
}


def read_module(serialised: bytes) -> Any:
    """A protobuf message, which keeps the fields that it does not know."""
    return _module_type().FromString(serialised)


def write_module(module: Any) -> bytes:
    """A computation at a time, since no other thread runs meanwhile. It empties the module."""
    parts = [type(module)(computations=[each]).SerializeToString() for each in module.computations]
    module.ClearField("computations")
    return b"".join([module.SerializeToString(), *parts])  # protobuf merges what is concatenated


@functools.cache
def _module_type() -> Any:
    file = descriptor_pb2.FileDescriptorProto(name="hlo", syntax="proto3")
    kinds = descriptor_pb2.FieldDescriptorProto
    for message, fields in _MESSAGES.items():
        described = file.message_type.add(name=message)
        for name, (number, kind) in fields.items():
            label = kinds.LABEL_REPEATED if kind.startswith("*") else kinds.LABEL_OPTIONAL
            field = described.field.add(name=name, number=number, label=label)
            if (kind := kind.lstrip("*")) in _MESSAGES:
                field.type_name = kind
            else:
                field.type = getattr(kinds, f"TYPE_{kind.upper()}")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Module"))
