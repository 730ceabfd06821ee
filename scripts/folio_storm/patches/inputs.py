# SPDX-License-Identifier: GPL-2.0
"""Reads the files, directories, patterns and pipes that --patch names, and decodes them."""

import bz2
import codecs
import glob
import gzip
import io
import lzma
import os
import re
import subprocess
import sys
import tempfile
import zlib
from collections.abc import Callable
from functools import cache as memoize
from functools import partial
from pathlib import Path

from ..errors import UsageError
from ..setup import packages
from ..target import PATCH_NAME, STDIN

# The limit on the uncompressed size of all of a command's patches. A long mm thread is a few MiB.
MOST_BYTES = 32 << 20
# UTF-32 comes first, because its little-endian byte order mark begins with UTF-16's.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class TooLargeError(UsageError):
    def __init__(self, name: str) -> None:
        super().__init__(
            f"'{name}' is too large: the limit for all patches together is {MOST_BYTES >> 20} MiB, "
            "uncompressed. Commit the change to a git tree, and name that tree with --source"
        )


class Allowance:
    """The unused part of MOST_BYTES. Files, attachments and binary patches all count against it."""

    def __init__(self) -> None:
        self.left = MOST_BYTES

    def take(self, size: int, name: str) -> None:
        self.left -= size
        if self.left < 0:
            raise TooLargeError(name)


def _decompress(opener: Callable[[io.BytesIO], io.BufferedIOBase], data: bytes, most: int) -> bytes:
    with opener(io.BytesIO(data)) as stream:
        return stream.read(most)


def _unzstd(data: bytes, most: int) -> bytes:
    packages.require("zstd")
    with tempfile.TemporaryFile() as packed:
        packed.write(data)
        packed.seek(0)
        pipe = subprocess.PIPE
        with subprocess.Popen(["zstd", "-dcq"], stdin=packed, stdout=pipe, stderr=pipe) as zstd:
            assert zstd.stdout
            if len(text := zstd.stdout.read(most)) == most:
                zstd.kill()
            elif zstd.wait():
                raise ValueError("zstd cannot decompress it")
    return text


# The decompressor for each magic number. Its second argument is the most bytes that it returns.
COMPRESSED: dict[bytes, Callable[[bytes, int], bytes]] = {
    rb"\x1f\x8b": partial(_decompress, gzip.open),
    rb"\xfd7zXZ\0|\x5d\0\0": partial(_decompress, lzma.open),
    rb"BZh[1-9]": partial(_decompress, bz2.open),
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": _unzstd,
}
# A server may compress a compressed file again, but only a malicious file has more layers.
MOST_LAYERS = 4
WEB_PAGE = re.compile(
    rb"(?is)\s*(<\?xml[^>]*>\s*|<!--.{0,1000}?-->\s*){0,4}"
    rb"<(!doctype\s+html|html|head|body|meta|title|pre|div)[\s>]"
)


def files(given: Path) -> list[Path]:
    """Returns the files that one --patch argument names, in order."""
    if given == STDIN or (given.exists() and not given.is_dir()):
        return [given]
    if not given.exists():
        matches = sorted(map(Path, glob.glob(str(given))))
        return [file for match in matches if match.exists() for file in files(match)] or [given]
    if (given / "series").is_file():  # A quilt series.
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
        raise UsageError(f"the directory '{given}' contains no .patch, .diff, .mbox or .eml file")
    return found


def _read_limited(file: Path) -> bytes:
    """Reads at most one byte more than MOST_BYTES, which shows that a file is too large."""
    if file == STDIN:
        if not sys.stdin:
            raise UsageError("cannot read a patch from standard input, which is closed")
        return sys.stdin.buffer.read(MOST_BYTES + 1)
    with file.open("rb") as stream:
        return stream.read(MOST_BYTES + 1)


# A pipe can be read only once, and a command may need its patches several times.
_read_stream = memoize(_read_limited)


def _utf8(data: bytes) -> bytes:
    encoding = next(
        (name for mark, name in BYTE_ORDER_MARKS.items() if data.startswith(mark)), None
    )
    if not encoding and data[:4].count(0) == 2:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    return (data.decode(encoding).encode() if encoding else data).removeprefix(codecs.BOM_UTF8)


def _unpacked(data: bytes, name: str, allowance: Allowance) -> bytes:
    for _ in range(MOST_LAYERS + 1):
        unpack = next((it for magic, it in COMPRESSED.items() if re.match(magic, data)), None)
        if not unpack:
            return data
        packed = len(data)
        data = unpack(data, allowance.left + packed + 1)
        allowance.take(len(data) - packed, name)
    raise ValueError(f"it has more than {MOST_LAYERS} layers of compression")


def decode(data: bytes, name: str, allowance: Allowance | None = None) -> bytes:
    """Decompresses `data`, converts UTF-16 and UTF-32 to UTF-8, and removes colour codes.

    The bytes that decompression adds count against `allowance`.
    """
    try:
        data = _utf8(_unpacked(data, name, allowance or Allowance()))
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
        raise UsageError(f"'{name}' is damaged or cut short: {error}") from error
    if data.startswith(b"PK\3\4") or data[257:262] == b"ustar":
        raise UsageError(f"'{name}' is an archive. Unpack it, and name the directory instead")
    if WEB_PAGE.match(data):
        raise UsageError(
            f"'{name}' is an HTML page, not a patch. Download the raw message, the mbox or the "
            ".patch file that the page links to"
        )
    if re.search(rb"(?m)^\x1b\[[\d;]*m(diff|---) ", data):
        data = re.sub(rb"\x1b\[[\d;]*m", b"", data)
    return data if b"\n" in data else data.replace(b"\r", b"\n")


def read(file: Path, allowance: Allowance | None = None) -> bytes:
    allowance = allowance or Allowance()
    try:
        data = _read_limited(file) if file != STDIN and file.is_file() else _read_stream(file)
    except OSError as error:
        raise UsageError(f"cannot read the patch '{file}': {error.strerror}") from error
    allowance.take(len(data), str(file))
    return decode(data, str(file), allowance)
