"""Sampling a compiled program with Linux's `perf`, and naming the kernel of each sample.

JAX's own profiler takes longer over a kernel than most of ours run.
"""

import collections
import ctypes
import os
import subprocess
from pathlib import Path

import jax
import numpy as np
from elftools.elf.elffile import ELFFile

_ADDRESS_BYTES = 8


def sample(work, seconds, folder):
    """The addresses at which this process was found while it repeated `work`."""
    data = str(Path(folder) / "perf.data")
    record = ["perf", "record", "-q", "-e", "cpu-clock:u", "-F", "10000", "-o", data]
    with subprocess.Popen([*record, "-p", str(os.getpid()), "sleep", str(seconds)]) as perf:
        while perf.poll() is None:
            jax.block_until_ready(work())
    listed = subprocess.check_output(["perf", "script", "-F", "ip", "-i", data], text=True)
    return np.sort([int(address, 16) for address in listed.split()])


def compiled_code():
    """The ranges of addresses that hold code and come from no file."""
    maps = [line.split() for line in Path("/proc/self/maps").read_text().splitlines()]
    spans = [fields[0].split("-") for fields in maps if len(fields) == 5 and "x" in fields[1]]
    return [(int(start, 16), int(end, 16)) for start, end in spans]


def count_within(addresses, start, end):
    return int(np.searchsorted(addresses, end) - np.searchsorted(addresses, start))


def by_kernel(addresses, folder):
    """How many samples fell in each function of the object files that XLA dumped there."""
    memory = {start: ctypes.string_at(start, end - start) for start, end in compiled_code()}
    counts = collections.Counter()
    for path in Path(folder).glob("*.o"):
        with path.open("rb") as file:
            elf, bases = ELFFile(file), {}
            for symbol in elf.get_section_by_name(".symtab").iter_symbols():
                if symbol["st_info"]["type"] != "STT_FUNC":
                    continue
                if (section := symbol["st_shndx"]) not in bases:
                    bases[section] = _loaded_at(elf, elf.get_section(section), memory)
                start = bases[section] + symbol["st_value"]
                name = symbol.name.removesuffix("_kernel")
                counts[name] += count_within(addresses, start, start + symbol["st_size"])
    return +counts


def _loaded_at(elf, section, memory):
    """Where a section lies, found by its longest stretch that the linker leaves alone."""
    code, table = section.data(), elf.get_section_by_name(f".rela{section.name}")
    patched = sorted(each["r_offset"] for each in table.iter_relocations()) if table else []
    stretches = zip(
        [0, *(at + _ADDRESS_BYTES for at in patched)], [*patched, len(code)], strict=True
    )
    first, last = max(stretches, key=lambda stretch: stretch[1] - stretch[0])
    for start, held in memory.items():
        if (found := held.find(code[first:last])) >= 0:
            return start + found - first
    raise LookupError(f"the code of {elf.stream.name} is not in memory")
