"""Where the time of `run` goes on a core. It needs Linux's `perf`.

python experiments/benchmarks/kernel_profile.py [--data DATA] [--objects 100] [--kernels 30]
"""

import argparse
import collections
import re
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import benchmark_scenes as scenes
import jax
import kernel_samples

import etcphd
from etcphd.runtime import grouping
from etcphd.runtime.compiling import compiler_options

SECONDS = 5
# A kernel counts for the first part that names one of its callers, or a caller's file.
PARTS = {
    "Crowds: members, messages and division": "crowd crowd_update members division",
    "Merging and labels": "reduction labelling",
    "Owners, clusters and ordering": "gating clusters ordering Segments.lay_out",
    "The recursion and the polynomial products": "segments",
    "Cell moments and likelihoods": "pool Offer.log_terms",
    "Choosing and updating the heaviest components": "heaviest mass_by_parent GGIW.update",
}
REST = "Prediction, sorting the scan, outputs and the rest"


class Caller(NamedTuple):
    file: str
    function: str
    line: str


def callers(hlo):
    """For each instruction of a module's text, its callers in our source, innermost first."""

    def table(title, row):
        return re.findall(row, hlo.partition(f"\n{title}\n")[2].partition("\n\n")[0])

    files, names = (dict(table(each, r'(\d+) "(.*)"')) for each in ("FileNames", "FunctionNames"))
    places = {}
    for place, file, name, line in table("FileLocations", r"(\d+) \D+(\d+)\D+(\d+)\D+(\d+).*"):
        path = Path(files[file])
        places[place] = [Caller(path.stem, names[name], line)] * ("etcphd" in path.parts)
    stacks = {0: []}
    for frame, place, parent in table("StackFrames", r"(\d+) \D+(\d+)\D+(\d+)"):
        stacks[int(frame)] = places[place] + stacks[int(parent) - 1]  # printed one too high
    named = re.findall(r"^ +(?:ROOT )?%(\S+) = .*stack_frame_id=(\d+)", hlo, re.M)
    return {name: stacks[int(frame)] for name, frame in named}


def part_of(stack):
    known = {name for caller in stack for name in (caller.file, caller.function)}
    return next((part for part, own in PARTS.items() if known & set(own.split())), REST)


def runtime_share(arguments):
    """Of the program as it is really compiled, the share of the time outside its kernels."""
    program = etcphd.run.lower(*arguments).compile()
    with tempfile.TemporaryDirectory() as folder:
        addresses = kernel_samples.sample(lambda: program(*arguments), SECONDS, folder)
    spans = kernel_samples.compiled_code()
    return 1 - sum(kernel_samples.count_within(addresses, *span) for span in spans) / len(addresses)


def kernels_apart(arguments):
    """The samples of each kernel, in a group of its own: outside one, some do not vectorise."""
    with tempfile.TemporaryDirectory() as folder, mock.patch.object(grouping, "_MOST_KERNELS", 1):
        program = etcphd.run.lower(*arguments).compile({"xla_dump_to": folder})
        addresses = kernel_samples.sample(lambda: program(*arguments), SECONDS, folder)
        counts = kernel_samples.by_kernel(addresses, folder)
    return collections.Counter({name.removeprefix("group."): n for name, n in counts.items()})


def sources(arguments):
    """The callers of each kernel, from a program without the last pass, which drops them."""
    skipped = compiler_options()["xla_disable_hlo_passes"] + ",apply-xla-transforms"
    options = {"xla_disable_hlo_passes": skipped, "xla_backend_optimization_level": 0}
    return callers(etcphd.run.lower(*arguments).compile(options).as_text())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", help="the folder that holds many27")
    parser.add_argument("--objects", type=int, help="a scaled scene in place of many27")
    parser.add_argument("--kernels", type=int, default=30, help="how many to list")
    asked = parser.parse_args()
    if asked.objects:
        tracker, recording, _ = scenes.scaled(asked.objects)
    else:
        tracker, ((recording, _), *_) = scenes.benchmark_scene("many27", asked.data)
    arguments = jax.device_put((tracker, etcphd.pad(recording)))
    counts, stacks = kernels_apart(arguments), sources(arguments)
    total, parts = counts.total(), collections.Counter()
    for kernel, count in counts.items():
        parts[part_of(stacks.get(kernel, []))] += count
    for part, count in parts.most_common():
        print(f"{count / total:6.1%}  {part}")
    largest = counts.most_common(asked.kernels)
    print(f"Of {len(counts)} kernels, these make {sum(dict(largest).values()) / total:.0%}:")
    for kernel, count in largest:
        lines = (f"{caller.file}:{caller.line}" for caller in stacks.get(kernel, [])[:5])
        print(f"{count / total:6.1%}  {kernel}", *lines)
    print(f"XLA's runtime takes {runtime_share(arguments):.0%} of the whole.")


if __name__ == "__main__":
    main()
