"""Counts the kernels and the serial loop steps in the text of a compiled XLA program."""

import collections
import re

_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \(.*\{\n((?:.*\n)*?)\}", re.MULTILINE)
_OPERATION = re.compile(r" = .*? ([a-z][a-z-]*)\(")
_CALLED = re.compile(r"(?:body|condition|to_apply|calls|_computation)=%([\w.-]+)")
_BRANCHES = re.compile(r"branch_computations=\{([^}]*)\}")
_TRIPS = re.compile(r'"known_trip_count":\{"n":"(\d+)"')
_NO_WORK = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_COLLECTIVE = re.compile(r"all-|collective-|reduce-scatter")


class Program:
    """The totals for one call. Copies count as kernels, and so does every branch of a choice."""

    def __init__(self, text):
        found = _COMPUTATION.findall(text)
        self.bodies = {name: body.splitlines() for _, name, body in found}
        self.kernels = self.launches = self.collectives = 0
        self.loops = []  # (how often it is entered, its trips or None)
        self._visit(next(name for entry, name, _ in found if entry), 1)

    def _visit(self, name, times):
        for line in self.bodies[name]:
            operation = _OPERATION.search(line)[1]
            called = _CALLED.findall(line) + re.findall(
                r"%([\w.-]+)", "".join(_BRANCHES.findall(line))
            )
            if operation == "while":
                trips = int(known[1]) if (known := _TRIPS.search(line)) else None
                self.loops.append((times, trips))
                for each in called:
                    self._visit(each, times * (1 if trips is None else trips))
            elif operation in ("call", "conditional", "async-start"):
                for each in called:
                    self._visit(each, times)
            elif operation not in _NO_WORK and not operation.endswith("-done"):
                self.kernels += 1
                self.launches += times
                self.collectives += bool(_COLLECTIVE.match(operation))

    def report(self, scans):
        """Print the counts. A loop that is entered once and has `scans` trips is over the scans."""
        passes = self.loops.count((1, scans))
        fixed = [loop for loop in self.loops if loop[1] is not None and loop != (1, scans)]
        steps = sum(times * trips for times, trips in fixed) / scans
        each_scan = collections.Counter(trips for times, trips in fixed if times >= scans)
        lengths = ", ".join(f"{count} of {trips}" for trips, count in sorted(each_scan.items()))
        open_ended = [times for times, trips in self.loops if trips is None]
        print(f"  kernels: {self.kernels} in all, {self.launches / scans:.0f} launches a scan")
        print(f"  passes over the scans: {passes}")
        print(f"  serial loop steps a scan, within those: {steps:.1f} (loops: {lengths or 'none'})")
        print(
            f"  loops whose length depends on the data, with launches counted for one step: "
            f"{sum(times >= scans for times in open_ended)} in each scan, "
            f"{sum(times < scans for times in open_ended)} once a run"
        )
        print(f"  collectives: {self.collectives}")
