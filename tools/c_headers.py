"""Reads the symbols that C headers declare."""

import re
from collections.abc import Iterable
from pathlib import Path

COMMENT = re.compile(r"/\*.*?\*/|//[^\n]*", re.DOTALL)
DIRECTIVE = re.compile(r"^[ \t]*#(?:.*\\\n)*.*", re.MULTILINE)
ATTRIBUTE = re.compile(r"\b(?:\w*DEPRECATED\w*|__attribute__)\s*\((?:[^()]|\([^()]*\))*\)")
# A line of its own, which repeats a macro for many types.
REPETITION = re.compile(r"^[A-Z_]+\(.*\)$", re.MULTILINE)
# A statement that has a type, a name and parameters, but no body.
DECLARATION = re.compile(r"(?<=[;{}])([\w\s*\"]*[\s*])(\w+)\s*\([^;{}]*\)\s*(?=;)")
VARIABLE = re.compile(r"\bextern\s+\w+\s+(\w+)\s*;")
# Words that make it something other than an exported function.
NOT_EXPORTED = {"typedef", "return", "static", "else", "NCCL_DEVICE_INLINE"}


def text_of(headers: Iterable[Path]) -> str:
    """All of the headers, without their comments."""
    return "\n".join(COMMENT.sub(" ", path.read_text(errors="replace")) for path in headers)


def result_kind(result: str) -> str:
    """What a function of this result type has to return if it is not supported."""
    if re.search(r"\bchar\b\s*(const\s*)?\*", result):
        return "text"
    if re.search(r"(Status|Status_t|Error_t|Result|Result_t|_status_t)\b", result):
        return "status"
    if "*" not in result and re.search(r"\b(int|ssize_t)\b", result):
        return "number"
    return "zero"


def symbols(text: str, names: str) -> dict[str, str]:
    """The kind of each symbol whose name starts as `names` says."""
    code = ";" + ATTRIBUTE.sub(" ", REPETITION.sub(" ", DIRECTIVE.sub(" ", text)))
    found = {name: "variable" for name in VARIABLE.findall(code) if re.match(names, name)}
    for result, name in DECLARATION.findall(code):
        words = set(result.split())
        if re.match(names, name) and words and not words & NOT_EXPORTED:
            found[name] = result_kind(result)
    return found


def write_table(path: Path, lines: Iterable[str]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"{line}\n" for line in lines))


def symbol_lines(found: dict[str, str]) -> list[str]:
    """One line for each symbol: its name, and "variable" or the kind of its result."""
    return [f"{name} {kind}" for name, kind in sorted(found.items())]
