"""Count the distinct kernels of a compiled fit, by the functions of gmmjax that they come from.

Compile time follows their number. A kernel counts for every function on its call stack, so the
counts overlap. One that fuses several operations counts for the last of them.
"""

import argparse
import re
from collections import Counter
from collections.abc import Iterator

from bench.jobs import _transformed

_COMPUTATION = re.compile(r"^(?:ENTRY )?%(\S+) \(.*\{\n((?:  .*\n)+)\}", re.MULTILINE)
_KERNEL = re.compile(r" (?:fusion|dot)\(.*")
_FUSED = re.compile(r"calls=%([\w.-]+)")


def _without_names(computation: str) -> str:
    numbers: dict[str, str] = {}
    bare = re.sub(r", (metadata|backend_config)=.*|to_apply=\S+", "", computation)
    return re.sub(r"%[\w.-]+", lambda name: numbers.setdefault(name[0], f"%{len(numbers)}"), bare)


def distinct_kernels(text: str) -> list[str]:
    """The lines of XLA's text that it may generate code for. It does so once for equal fusions,
    once for each matrix product, and not at all for a call to a library."""
    computations = dict(_COMPUTATION.findall(text))
    fused = set(_FUSED.findall(text))
    kernels: dict[str, str] = {}
    for name in [name for name in computations if name not in fused]:
        for line in _KERNEL.findall(computations[name]):
            callee = _FUSED.search(line)
            if "kind=kCustom" not in line:
                code = _without_names(computations[callee[1]]) if callee else line
                kernels.setdefault(code, line)
    return list(kernels.values())


def compiled_text(kind: str) -> str:
    function, argument = _transformed.transformed(kind, _transformed.with_gmmjax)
    return function.lower(argument).compile().as_text()


def _table(text: str, name: str) -> dict[int, str]:
    """One of the numbered lists at the head of XLA's text."""
    rows = re.search(rf"^{name}\n((?:\d+ .*\n)+)", text, re.MULTILINE)[1].splitlines()
    return {int(number): entry for number, _, entry in (row.partition(" ") for row in rows)}


def kernels_by_function(text: str) -> Counter[str]:
    files, functions = _table(text, "FileNames"), _table(text, "FunctionNames")
    locations, frames = _table(text, "FileLocations"), _table(text, "StackFrames")

    def callers(frame: int) -> Iterator[str]:
        while frame:
            location, parent = map(int, re.findall(r"\d+", frames[frame]))
            file, function = map(int, re.findall(r"\d+", locations[location])[:2])
            _, is_ours, module = files[file].strip('"').rpartition("/gmmjax/")
            if is_ours:
                yield f"{module}: " + functions[function].strip('"').partition(".<locals>")[0]
            frame = parent - 1  # the text gives each parent's number plus one

    counts: Counter[str] = Counter()
    for kernel in distinct_kernels(text):
        frame = re.search(r"stack_frame_id=(\d+)", kernel)
        counts.update({"all", *(callers(int(frame[1])) if frame else ["no source"])})
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.kernels", description=__doc__)
    parser.add_argument("kind", choices=["jit", "grad", "vmap"])
    parser.add_argument("--top", type=int, default=60, help="how many functions to list")
    arguments = parser.parse_args()
    counts = kernels_by_function(compiled_text(arguments.kind))
    for name, count in counts.most_common(arguments.top):
        print(f"{count:5}  {name}")


if __name__ == "__main__":
    main()
