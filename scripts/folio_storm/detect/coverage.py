# SPDX-License-Identifier: GPL-2.0
"""Which of a patch's lines the scenarios ran, and whether that is enough for a pass."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from ..build import conditions, hunks
from ..build.change import Change
from ..build.ir import Site

USE = re.compile(
    r"\b(_refcount|(__)?(page|folio)_ref_\w+|\w*page_count\w*|folio_(set|init)_count"
    r"|set_pages?_(refcounted|frozen)|(try_)?get_page(_unless_\w+)?|put_page(_test\w+)?"
    r"|folio_(try_)?get(_nontail_page)?|folios?_put(_refs|_testzero)?|__free_pages?)\b"
)
# The explorer has its own in place of these.
STOOD_IN_FOR = re.compile(
    r"arch/x86/(include|um)/asm/(atomic\w*|cmpxchg\w*|barrier|rmwcc)\.h|include/linux/mmdebug\.h"
)
NOT_CODE = re.compile(r"[\s{}();\\]*(else|do|\w+:|case \w+:|break|continue)?[\s{}();\\]*")
DECLARATION = re.compile(
    r"\s*(static|DEFINE_|DECLARE_|BUILD_BUG|(?!return|goto)(\w+[\s*]+)+\w+(\[\w*\])?(,[\w\s*,]+)?;)"
)
ALARM = re.compile(r"\b(WARN|BUG)")
COMMENT = re.compile(r'"(?:\\.|[^"\\\n])*"|/\*.*?\*/|//[^\n]*', re.DOTALL)


@dataclass(frozen=True)
class Line:
    """A changed line of code, or the place where some was removed."""

    file: str
    number: int
    ran: bool
    uses_refcount: bool
    # The options that are off, if that is why it was not compiled.
    needs: tuple[str, ...] = ()
    # It is a variant of code that did run.
    beside_judged: bool = False
    # It is a path through one of the primitives, whose write no order reached.
    bypassed: bool = False
    # The line was reached, but not every write on it.
    partly: bool = False


def code_of(text: str) -> list[str]:
    """Lines, without comments and strings."""
    return COMMENT.sub(lambda found: "\n" * found[0].count("\n") or " ", text).split("\n")


def _bodies(lines: Sequence[str]) -> Iterator[tuple[str | None, range]]:
    """The line numbers of each function's body, and of each macro, which also has a name."""
    start, macro = None, None
    for number, line in enumerate(lines, 1):
        if not macro and (found := re.match(r"\s*#\s*define\s+(\w+)", line)):
            macro = found[1], number
        if macro:
            if not line.endswith("\\"):
                yield macro[0], range(macro[1], number + 1)
                macro = None
        elif start is None and re.match(r"\{|\w[^=]*\)\s*\{", line):
            start = number
        if start and (line.startswith("}") or (number == start and line.rstrip().endswith("}"))):
            yield None, range(start, number + 1)
            start = None


def _function(lines: Sequence[str], body: int) -> str | None:
    """The name of the function whose body starts on that line."""
    heads = (re.match(r"(?:\w[^(]*[ *])?(\w+)\(", it) for it in reversed(lines[:body][-6:]))
    return next((head[1] for head in heads if head), None)


def _continues(line: str) -> bool:
    """Whether its statement goes on in the next line."""
    line = line.strip()
    heads_a_body = re.match(r"(\} )?(else )?(if|while|for)\b", line) and line.endswith(")")
    return not heads_a_body and not re.search(r"([;{}:]|^else|^#.*|^)$", line)


def _is_primitive(name: str, code: Sequence[str], number: int) -> bool:
    """Whether that line is the refcount's own, and not what follows a warning of misuse."""
    own = name.endswith(".h") or "_refcount" in code[number - 1]
    return own and not ALARM.search("".join(code[max(number - 3, 0) : number + 1]))


@dataclass(frozen=True)
class _Runs:
    change: Change
    config: Mapping[str, str]
    # The lines that the object has code for, and those of them that ran.
    compiled: Collection[tuple[str, int]]
    ran: Collection[tuple[str, int]]
    functions: Collection[str]
    # The writes that did not run, in functions that did.
    missed: Collection[Site]

    def macros_used(self, touched: Collection[str]) -> set[str]:
        """The words of the lines that ran, and of the changed files' macros that those use."""
        files = {name: code_of(self.change.text(name)) for name in touched}
        for name in {name for name, _ in self.ran} - {*files}:
            files[name] = code_of(self.change.text(name))

        def words(name: str, numbers: range) -> set[str]:
            return {it for n in numbers for it in re.findall(r"\w+", files[name][n - 1])}

        used = set[str]()
        for name, number in self.ran:
            # A statement may go on for some lines.
            last = number
            while last < len(files[name]) and not re.search(r"[;{}]|\)\s*$", files[name][last - 1]):
                last += 1
            used |= words(name, range(number, last + 1))
        macros = [
            (it, words(name, at)) for name in touched for it, at in _bodies(files[name]) if it
        ]
        while more := {word for it, body in macros if it in used for word in body} - used:
            used |= more
        return used

    def _missed_writes(self, name: str, number: int, line: str, passed_by: bool) -> set[str]:
        """Of an added line. It was `passed_by` if its function ran and it did not."""
        writes = {it.write for it in self.missed if it[:2] == (name, number)}
        # A plain write is no call, and shows only in the text.
        return writes.union(re.findall(r"_refcount\.(counter)", line) if passed_by else ())

    def lines(self, name: str, touched: hunks.Touched, used: Collection[str]) -> Iterator[Line]:
        code = code_of(self.change.text(name))
        unbuilt = conditions.unbuilt(self.change, name, self.config) if name[-1] == "c" else None
        skipped = list(conditions.skipped(code, self.config))
        # The old code may have been kept, as the other side of a switch.
        old = set(re.findall(r"\w+", "".join(map(" ".join, touched.removed.values()))))
        for macro, numbers in _bodies(code):
            entered = macro in used if macro else any((name, it) in self.ran for it in numbers)
            ran, off = entered, list[str]()
            has_variant = entered or _function(code, numbers.start) in self.functions
            for number in numbers:
                line = code[number - 1]
                if (name, number) in self.compiled:
                    ran = (name, number) in self.ran
                # The compiler drops the other side of a constant condition.
                options = re.findall(r"IS_ENABLED\((CONFIG_\w+)\)", line)
                off = [it for it in options if self.config.get(it, "n") == "n"] or off
                continues, declares = _continues(code[number - 2]), DECLARATION.match(line)
                has_code = macro or (name, number) in self.compiled or continues or declares
                gone = code_of("\n".join(touched.removed.get(number, [])))
                changed = [*[line] * (number in touched.added), *gone]
                changed = [it for it in changed if macro or not it.lstrip().startswith("#")]
                if all(NOT_CODE.fullmatch(it) for it in changed):
                    continue
                dropped = not has_code and number in touched.added and not NOT_CODE.fullmatch(line)
                unread = skipped[number - 1]
                needs = unbuilt or unread or (off if dropped and entered else [])
                writes = set[str]()
                if number in touched.added:
                    writes = self._missed_writes(name, number, line, entered and not ran)
                bypassed = bool(writes - old) and _is_primitive(name, code, number)
                yield Line(
                    name,
                    number,
                    ran and unread is None and not dropped and not writes,
                    bypassed or any(USE.search(it) for it in changed),
                    tuple(dict.fromkeys(needs)),
                    has_variant,
                    bypassed,
                    partly=ran and bool(writes),
                )


def changed_lines(
    change: Change, config: Mapping[str, str], compiled: Collection[Site], ran: Collection[Site]
) -> list[Line]:
    """Declarations, comments and files that hold no code are left out."""
    functions = {it.function for it in ran}
    missed = {it for it in compiled if it.write and it not in ran and it.function in functions}
    has_code, reached = {it[:2] for it in compiled}, {it[:2] for it in ran}
    runs = _Runs(change, config, has_code, reached, functions, missed)
    touched = hunks.touched(change)
    c_files = [name for name in touched if name.endswith((".c", ".h"))]
    used = runs.macros_used(c_files) if c_files else set()
    lines = [line for name in c_files for line in runs.lines(name, touched[name], used)]
    for name in (name for name in touched if name.endswith((".rs", ".S"))):
        code = code_of(change.text(name))
        added = (it for it in sorted(touched[name].added) if code[it - 1].strip())
        lines += (Line(name, it, False, bool(USE.search(code[it - 1]))) for it in added)
    return lines


def merge(first: Sequence[Line], second: Sequence[Line]) -> list[Line]:
    """The same lines, from runs with two configs."""
    ran = {(line.file, line.number) for line in second if line.ran}
    return [replace(it, ran=True, needs=()) if (it.file, it.number) in ran else it for it in first]


def _ranges(numbers: Sequence[int]) -> str:
    spans: list[list[int]] = []
    for number in numbers:
        if spans and number <= spans[-1][1] + 2:
            spans[-1][1] = number
        else:
            spans.append([number, number])
    return ", ".join(f"{first}-{last}" if last > first else str(first) for first, last in spans)


def _options(lines: Sequence[Line]) -> list[str]:
    return list(dict.fromkeys(option for line in lines for option in line.needs))


def not_judged(lines: Sequence[Line]) -> Iterator[str]:
    """A line of text for each file."""
    for name in dict.fromkeys(line.file for line in lines if not line.ran):
        left = [line for line in lines if line.file == name and not line.ran]
        needs = f" (without {', '.join(_options(left))})" if _options(left) else ""
        yield f"{name}: {_ranges(sorted(line.number for line in left))}{needs}"


def new_options(change: Change) -> list[str]:
    added = re.findall(rb"(?m)^\+(?:menu)?config (\w+)", change.diff)
    return [f"CONFIG_{name.decode()}" for name in added]


def doubts(change: Change, lines: Sequence[Line], booted: bool) -> Iterator[str]:
    """Why a pass would say too much. The kernel may have been `booted` as well."""
    for name in filter(STOOD_IN_FOR.fullmatch, hunks.touched(change)):
        yield f"the patch changes {name}, for which the explorer has a stand-in"
    uses, new = [line for line in lines if line.uses_refcount], set(new_options(change))
    none_ran = uses and not any(line.ran for line in uses)
    hidden = [
        line
        for line in uses
        if line.needs and not line.ran and (none_ran or line.beside_judged or new & {*line.needs})
    ]
    if options := [it for it in _options(hidden) if it in new] or _options(hidden):
        settings = " and ".join(f"{option}=y" for option in options)
        yield (
            f"the patch's use of the refcount at {hidden[0].file}:{hidden[0].number} was compiled "
            f"out: put {settings} in a file, and pass that with --config"
        )
    elif none_ran:
        yield (
            f"the patch changes uses of the refcount, as at {uses[0].file}:{uses[0].number}, and "
            + ("nothing ran any of them" if booted else "no scenario runs any of them: use --full")
        )
    elif bypassed := [line for line in uses if line.bypassed and not line.ran]:
        yield (
            f"the patch adds a path through the refcount, at {bypassed[0].file}:"
            f"{bypassed[0].number}, that "
            + ("nothing was seen to take" if booted else "no scenario takes: use --full")
        )
