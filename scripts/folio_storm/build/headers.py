# SPDX-License-Identifier: GPL-2.0
"""Provides a patched tree with its generated headers, so that C compiles with no kernel build.

The source is a read-only snapshot, and the compiler sees the patched files through an overlay.
Checks of different patches therefore share everything else, and do not wait for each other.
"""

import json
import os
import re
import shlex
import shutil
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path

from .. import cache, retention
from ..errors import CompileError, SetupError
from ..patches import trees
from ..patches.change import Change
from ..patches.trees import Files, Unpacked
from ..paths import SOURCE
from ..sandbox import Box
from ..setup import toolchain
from ..steps import capture, cause, tail
from . import checkout, kconfig, snapshots

HELPERS = SOURCE / "rust/helpers"
# The files from which the generated headers are made.
INPUTS = re.compile(
    r"Makefile|Kbuild|(.*/)?Kconfig[^/]*|(scripts|arch/x86|arch/um|arch/arm64)/(?!.*\.c$).*"
    r"|scripts/.*|.*-offsets\w*\.c|kernel/bounds\.c|include/linux/(page-flags|mmzone)\.h"
    r"|include/(uapi/)?asm-generic/Kbuild"
)
GENERATED = ("include/generated", "include/config/auto.conf", "arch/*/include/generated", ".config")
# Kconfig writes the lines of these four files in no fixed order. C reads only AUTOCONF.
AUTOCONF = "include/generated/autoconf.h"
NOT_READ_BY_C = ("include/generated/rustc_cfg", "include/config/auto.conf", ".config")
# The flags of Kbuild's command for bounds.s that apply only to that file.
DROPPED = re.compile(r"-Wp,.*|-D_*KBUILD_.*|-fverbose-asm|-S")


@dataclass(frozen=True)
class Settings:
    """The architecture and the config options for which headers are generated."""

    arch: str
    options: Mapping[str, str]
    # The make target that sets all the other options.
    rest: str = "alldefconfig"


@dataclass(frozen=True, eq=False)
class Headers:
    """A patched tree and its generated headers, against which single C files are compiled."""

    source: Path
    # The files in which the patched tree differs from `source`.
    edits: Files
    objects: Path

    @cached_property
    def config(self) -> Mapping[str, str]:
        return kconfig.read(self.objects / ".config")

    @cached_property
    def identity(self) -> str:
        """A digest of the snapshot, the generated headers and the flags, but not of `edits`."""
        return (self.objects / "identity").read_text()

    @cached_property
    def _overlay(self) -> Path:
        def fill(into: Path) -> None:
            roots = []
            for name, file in self.edits.items():
                gone = f'#error "the patch removes {name}"\n'.encode()
                trees.store(into / "files", [(name, file or trees.File(trees.PLAIN, gone))])
                real = str(home / "files" / name)
                roots.append(
                    {"type": "file", "name": str(self.source / name), "external-contents": real}
                )
            overlay = {"version": 0, "use-external-names": False, "roots": roots}
            (into / "overlay.json").write_text(json.dumps(overlay, ensure_ascii=False))

        key = cache.digest(str(self.source), sorted(self.edits.items()))
        cache.sealed(home := cache.directory("objects") / f"overlay-{key}", fill)
        return home

    @cached_property
    def kernel_flags(self) -> Sequence[str]:
        return (self.objects / "flags").read_text().split("\n")

    @cached_property
    def flags(self) -> tuple[str, ...]:
        words = self.kernel_flags
        overlay = ["-ivfsoverlay", str(self._overlay / "overlay.json")] if self.edits else []
        return (
            *(f"-I{self.objects}{it[3:]}" if it.startswith("-I.") else it for it in words),
            *overlay,
        )

    def path(self, name: str) -> Path:
        """Returns the real path of a patched tree's file, for tools that ignore the overlay."""
        return (self._overlay / "files" if name in self.edits else self.source) / name

    def has(self, name: str) -> bool:
        return (
            self.edits[name] is not None if name in self.edits else (self.source / name).is_file()
        )

    def text(self, name: str) -> str:
        """Returns the text of a file of the patched tree, or "" if there is no such file."""
        return self.path(name).read_text(errors="replace") if self.has(name) else ""

    def edited(self, names: Iterable[str]) -> str:
        """Returns a digest of the edits to the named files."""
        return cache.digest([(it, self.edits[it]) for it in sorted(self.edits.keys() & names)])

    def mentioning(
        self, words: Iterable[str], folders: Sequence[str], whole: bool = True
    ) -> list[str]:
        """Returns the C files and headers under `folders` that contain one of `words`."""
        grep = ["env", "-C", str(self.source), "LC_ALL=C", "grep", "-rlFZs", "--include=*.[ch]"]
        grep += [*(["-w"] if whole else []), "-e", "\n".join(words)]
        found = set(capture([*grep, *folders]).stdout.split("\0")[:-1]) - self.edits.keys()
        under = tuple(f"{it}/" for it in folders)
        edited = {
            str(self.path(it)): it for it in self.edits if it.startswith(under) and self.has(it)
        }
        if edited:
            found |= {edited[it] for it in capture([*grep, *edited]).stdout.split("\0")[:-1]}
        return sorted(found)

    def run(self, *command: str | Path, writes: Sequence[Path] = ()) -> str:
        """Runs a tool confined, because a patch can choose the compiler's flags.

        The tool can read each argument that is a Path. It can write to `writes`, and to the
        directory of the Path that follows "-o". A CompileError quotes the tool, with paths relative
        to the tree.
        """
        paths = [(flag, it) for flag, it in pairwise(["", *command]) if isinstance(it, Path)]
        writes = [*writes, *(it.parent for flag, it in paths if flag == "-o")]
        box = Box(writes, [self.source, *(it for _, it in paths)])
        done = box.capture(command, toolchain.environment(kernel_rust=False))
        if done.returncode and (full := cache.full_disk()):
            raise SetupError(full)
        # Status 1 is a compile error. Any other means that the tool crashed or ran out of memory.
        if done.returncode == 1:
            lines = cause(done.stderr).replace(f"{self.source}/", "").split("\n")[:12]
            raise CompileError("\n".join(["the patched tree does not compile:", *lines]))
        if done.returncode:
            raise SetupError(f"{command[0]} crashed or could not start:\n{tail(done.stderr, 4)}")
        return done.stdout

    def flags_for(self, file: Path) -> list[str]:
        """Returns the kernel's flags, and the flags that Kbuild derives from a file's name."""
        name = re.sub(r"\W", "_", file.stem)
        names = [f'-DKBUILD_{what}="{name}"' for what in ("MODFILE", "BASENAME", "MODNAME")]
        return [*self.flags, f"-I{file.parent}", *names, f"-D__KBUILD_MODNAME={name}"]

    def compile(self, file: Path, *arguments: str | Path, first: Sequence[str] = ()) -> None:
        """Compiles `file` with the flags `first`, then the kernel's flags, then `arguments`."""
        # clang's driver looks for its input before it reads the overlay, so use -include instead.
        self.run(
            "clang", *first, *self.flags_for(file), *arguments, "-include", file, "-xc", os.devnull
        )

    def probe(self, into: Path, *more: str) -> None:
        """Writes the header that tells fallbacks.h which of mm's helpers the tree has."""
        found = self.run("sh", HELPERS / "probe.sh", "clang", *self.flags, *more)
        (into / "storm_probed.h").write_text(found)


def _flags(objects: Path) -> list[str]:
    command = (objects / "kernel/.bounds.s.cmd").read_text().partition("\n")[0]
    words = shlex.split(command.partition(":=")[2])
    return [word for word in words[1 : words.index("-o")] if not DROPPED.fullmatch(word)]


def _prepare(tree: checkout.Checkout, settings: Settings) -> None:
    env, wanted = toolchain.environment(kernel_rust=False), tree.objects / "wanted.config"
    wanted.write_text(kconfig.render(settings.options))
    make: list[str | Path] = ["make", toolchain.jobs(), "-C", tree.source, f"O={tree.objects}"]
    make += [f"ARCH={settings.arch}", f"KCONFIG_ALLCONFIG={wanted}"]
    box = Box(writes=[tree.objects])
    box.step("configuring the tree", [*make, settings.rest], env=env)
    try:
        # Neither tool is needed for a header, and each takes long to build.
        tools = ["CONFIG_OBJTOOL=", "CONFIG_DEBUG_INFO_BTF="]
        box.step("generating the tree's headers", [*make, *tools, "prepare"], env=env)
    except SetupError as error:
        raise CompileError(str(error).replace(f"{tree.source}/", "")) from None


def _identity(source: Path, generated: Path) -> str:
    """Returns a digest of every generated byte that C reads, after sorting autoconf.h.

    Trees with the same digest share their compiled files.
    """
    if (autoconf := generated / AUTOCONF).exists():
        lines = autoconf.read_bytes().splitlines(keepends=True)
        autoconf.write_bytes(b"".join(sorted(it for it in lines if it.startswith(b"#define "))))
    files = {str(it.relative_to(generated)): it for it in generated.rglob("*") if it.is_file()}
    contents = [(it, files[it].read_bytes()) for it in sorted(files.keys() - NOT_READ_BY_C)]
    return cache.digest(str(source), contents)


def _generate(source: Path, inputs: Files, settings: Settings, into: Path) -> None:
    tree = Unpacked(source)
    with checkout.checkout(
        Change((), tree, inputs, (), tree), f"headers-{settings.arch}", avoid_waiting=True
    ) as made:
        _prepare(made, settings)
        flags = [it.replace(str(made.source), str(source)) for it in _flags(made.objects)]
        for path in (it for pattern in GENERATED for it in made.objects.glob(pattern)):
            (copy := into / path.relative_to(made.objects)).parent.mkdir(
                parents=True, exist_ok=True
            )
            (shutil.copytree if path.is_dir() else shutil.copy)(path, copy)
    (into / "flags").write_text("\n".join(flags))
    (into / "identity").write_text(_identity(source, into))


def _home(source: Path, inputs: Files, settings: Settings) -> Path:
    how = settings.arch, sorted(settings.options.items()), settings.rest, toolchain.clang()
    return cache.directory("headers") / cache.digest(str(source), inputs, how, NOT_READ_BY_C)


def _generated(source: Path, inputs: Files, settings: Settings) -> Path:
    home = _home(source, inputs, settings)
    cache.sealed(home, lambda into: _generate(source, inputs, settings, into))
    retention.trim("headers")
    return home


def prepared(change: Change, settings: Settings) -> Headers:
    """Returns the patched tree with its headers, which are generated unless they are cached."""
    source = snapshots.nearest(change.baseline)
    edits = dict(sorted(snapshots.edits(source, change.tree, change.edits).items()))
    inputs = {name: file for name, file in edits.items() if INPUTS.fullmatch(name)}
    if inputs:
        # An edited input may include a header that the patch adds.
        added = (it for it in edits if it.endswith(".h") and not (source / it).exists())
        inputs |= {it: edits[it] for it in added}
    if not inputs or inputs == edits:
        return Headers(source, edits, _generated(source, inputs, settings))
    # Try with only the edits to INPUTS, so that other patches can share the headers. If that fails,
    # an input needs one of the other edits, so use them all. Record the failure only after the
    # second attempt has succeeded, because a full disk also makes the first attempt fail.
    failed = _home(source, inputs, settings).with_suffix(".insufficient")
    if not cache.hold(failed):
        with suppress(CompileError):
            return Headers(source, edits, _generated(source, inputs, settings))
    objects = _generated(source, edits, settings)
    failed.mkdir(exist_ok=True)
    return Headers(source, edits, objects)
