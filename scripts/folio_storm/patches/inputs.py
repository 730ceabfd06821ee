# SPDX-License-Identifier: GPL-2.0
"""From what --patch names to bytes: files, folders, patterns and pipes, however they were saved."""

import bz2
import codecs
import glob
import gzip
import lzma
import os
import sys
import zlib
from collections.abc import Callable
from functools import cache as memoize
from pathlib import Path

from ..errors import UsageError
from ..target import PATCH_NAME, STDIN

COMPRESSED: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"\xfd7zXZ\0": lzma.decompress,
    b"BZh9": bz2.decompress,
}
# UTF-32's mark begins with UTF-16's.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def files(given: Path) -> list[Path]:
    """The files that one --patch stands for, in order."""
    if given == STDIN or (given.exists() and not given.is_dir()):
        return [given]
    if not given.exists():
        matches = sorted(map(Path, glob.glob(str(given))))
        return [file for match in matches if match.exists() for file in files(match)] or [given]
    if (given / "series").is_file():  # quilt's
        lines = (
            line.partition("#")[0].split()
            for line in os.fsdecode(read(given / "series")).splitlines()
        )
        found = [given / words[0] for words in lines if words]
    elif (given / "cur").is_dir():  # A maildir.
        found = sorted([*given.glob("cur/*"), *given.glob("new/*")])
    else:
        found = sorted(file for file in given.iterdir() if PATCH_NAME.fullmatch(file.name))
    if not found:
        raise UsageError(f"the folder '{given}' holds no .patch, .diff, .mbox or .eml file")
    return found


@memoize
def _stream(file: Path) -> bytes:
    """A pipe can be read only once, and a command may need its patches several times."""
    return sys.stdin.buffer.read() if file == STDIN else file.read_bytes()


def _utf8(data: bytes) -> bytes:
    encoding = next((name for mark, name in MARKS.items() if data.startswith(mark)), None)
    if not encoding and data[:4].count(0) == 2:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    return (data.decode(encoding).encode() if encoding else data).removeprefix(codecs.BOM_UTF8)


def decode(data: bytes, name: str) -> bytes:
    """Uncompressed, and with ASCII as ASCII."""
    try:
        for magic, decompress in COMPRESSED.items():
            if data.startswith(magic):
                return decode(decompress(data), name)
        data = _utf8(data)
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
        raise UsageError(f"'{name}' is damaged or cut short: {error}") from error
    if data.startswith(b"PK\3\4") or data[257:262] == b"ustar":
        raise UsageError(f"'{name}' is an archive: unpack it, and name the folder")
    return data if b"\n" in data else data.replace(b"\r", b"\n")


def read(file: Path) -> bytes:
    try:
        data = file.read_bytes() if file != STDIN and file.is_file() else _stream(file)
    except OSError as error:
        raise UsageError(f"cannot read the patch '{file}': {error.strerror}") from error
    return decode(data, str(file))
