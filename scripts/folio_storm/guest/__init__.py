# SPDX-License-Identifier: GPL-2.0
"""A kernel that boots once with the module loaded, and then serves requests."""

import codecs
import errno
import json
import os
import re
import shlex
import shutil
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple, Self, cast

from .. import report, results
from ..build import kernel, module
from ..errors import (
    BootError,
    GuestError,
    HangError,
    RefusedError,
    SetupError,
    SplatError,
    UsageError,
)
from ..schema import ModuleResult, ReplayResult, RunResult
from ..steps import capture, say, tail
from ..target import Target
from . import agent, boot, machines, topology, vng
from .channel import LateError, LostError, Printer
from .console import MARK, find_splats

DEBUGFS = "/sys/kernel/debug/folio_storm"
# These are in seconds. They are long, because an emulated KASAN kernel on a busy host is slow.
BOOT_TIMEOUT = 600
TIMEOUT = 180


class Output(NamedTuple):
    status: int
    stdout: str
    stderr: str


def words(**keys: object) -> str:
    """Formats `keys` as the key=value line that the module's `run` file takes."""
    return " ".join(
        f"{key}={int(value) if isinstance(value, bool) else value}" for key, value in keys.items()
    )


def _encoded(text: str | bytes) -> bytes:
    return text if isinstance(text, bytes) else text.encode(errors="surrogateescape")


def _seconds(line: str) -> float:
    """Returns how long the storm that `line` describes should last, with its warm-up."""
    times = re.findall(r"(?:duration|warmup)_ms\s*=\s*(0x[0-9a-f]{1,8}|\d{1,10})", line.lower())
    return sum(int(text, 16 if "x" in text else 10) for text in times) / 1000


class Guest:
    """A test machine, as a context manager that boots it and shuts it down.

    Leaving the context raises SplatError if the kernel has printed a splat (a warning, oops, panic
    or stall report) that splats() has not returned.

    The guest sees the host's files read-only, and has a /tmp of its own. A request that times
    out kills the guest and raises GuestError.
    """

    def __init__(
        self,
        target: Target,
        folder: Path | None = None,
        *,
        load: bool = True,
        kunit: bool = False,
        built: kernel.Kernel | None = None,
        host_files: bool = True,
    ) -> None:
        """Sets up and builds what `target` needs. With `load` off, the module is not built yet.

        `built` reuses the kernel of an earlier guest, even if its source has changed since.
        With `host_files` off, the guest sees only the system's programs, this project and the
        cache. Turn it off unless the guest is to run a command of the user's.
        """
        machines.prepare(target)
        self.target = machines.fit(target)
        self.kernel = built or kernel.get(target)
        self.emulated = machines.emulated(target)
        self.folder = folder or results.folder(target.machine)
        self.host_files = host_files
        # `started` stays set once a boot has been tried, even if the boot failed.
        self.started = self.alive = self.loaded = False
        self.boot_timeout: float = BOOT_TIMEOUT
        # Whether to leave out the "booting" message.
        self.quiet = False
        self._module = module.build(self.kernel) if load else None
        self._load, self._kunit = load, kunit
        self._cleanup = ExitStack()
        self._splats_taken = 0
        self._marks = 0

    @property
    def module(self) -> Path:
        """The path of folio_storm.ko, which is valid both on the host and in the guest."""
        self._module = self._module or module.build(self.kernel)
        return self._module

    def __enter__(self) -> Self:
        try:
            self._boot()
            if self._load:
                self.insmod(timeout=self.boot_timeout)
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is None:
                self.check()
        finally:
            self.close()

    def close(self) -> None:
        self.alive = False
        self._cleanup.close()

    def _boot(self) -> None:
        on_host = self.target.machine == "host"
        if not self.quiet:
            say(f"{'using' if on_host else 'booting'} {self.describe()}")
        self.log = results.claim(self.folder, "console.log")
        self.started = True
        with suppress(FileNotFoundError):
            config = self.log.with_name(self.log.stem.replace("console", "config"))
            shutil.copyfile(self.kernel.dir / ".config", config)
        # This stack is entered first and so is closed last. With --machine host, the agent has
        # then ended before a module is unloaded.
        self._unload = self._cleanup.enter_context(ExitStack())
        self._running = boot.start(
            self.target, self.kernel, self._kunit, self.log, self._cleanup, self.host_files
        )
        self.alive = True
        try:
            self._exchange(b"", self.boot_timeout)
        except GuestError as error:
            if find_splats(self._running.console.text()):
                raise
            raise BootError(f"while booting, {error}") from error
        self._keep_cpus_on_their_nodes()

    @property
    def nodes(self) -> list[topology.Node]:
        """The guest's NUMA nodes. The list is empty unless the guest was given several."""
        return vng.nodes(self.target, self.kernel) if self.target.machine == "vng" else []

    def cpu_threads(self) -> list[int]:
        """Returns the ID of the host thread that runs each guest CPU, where it can be found."""
        return self._running.cpu_threads()

    def _keep_cpus_on_their_nodes(self) -> None:
        if mirrors := [node for node in self.nodes if node.host is not None]:
            threads, order = self.cpu_threads(), topology.host_order(self.target.cpu_count)
            for node in mirrors:
                for cpu in node.cpus:
                    os.sched_setaffinity(threads[cpu], {order[other] for other in node.cpus})

    def describe(self) -> str:
        flavour = f" ({self.target.kernel})" if self.target.kernel != "stock" else ""
        cpus = os.cpu_count() if self.target.machine == "host" else self.target.cpu_count
        nodes = f" in {len(self.nodes)} nodes" if self.nodes else ""
        return (
            f"Linux {self.kernel.release}{flavour} on {machines.describe(self.target)}, "
            f"{report.count(cpus or 1, 'CPU')}{nodes}"
        )

    def _lost(self, how: LostError) -> GuestError:
        self.close()
        self._running.console.append(self._running.channel.early_panic_log())
        evidence = "\n".join(self.splats()) or tail(self.console(), 20)
        kind = HangError if isinstance(how, LateError) else GuestError
        return kind(f"the guest {how} (its console is in {self.log}):\n{evidence}")

    def _exchange(
        self,
        request: bytes,
        timeout: float | None,
        output: Printer = lambda stream, data: None,
        keyboard: int | None = None,
    ) -> tuple[int, bytes]:
        if not self.alive:
            raise GuestError("the guest is not running")
        try:
            return self._running.channel.exchange(request, timeout, output, keyboard)
        except LostError as error:
            raise self._lost(error) from None

    def stream(
        self,
        script: str,
        output: Printer,
        timeout: float = TIMEOUT,
        stdin: bytes = b"",
    ) -> int:
        """Runs `script` with /bin/sh, and calls output(1 or 2, data) for all that it prints."""
        return self._exchange(agent.frame("sh", script, os.getcwd(), stdin), timeout, output)[0]

    def sh(self, script: str, timeout: float = TIMEOUT, stdin: bytes = b"") -> Output:
        """Runs `script` with /bin/sh, as root. Does not wait for jobs left in the background."""
        printed = {1: bytearray(), 2: bytearray()}
        status = self.stream(script, lambda fd, data: printed[fd].extend(data), timeout, stdin)
        return Output(status, *(data.decode(errors="replace") for data in printed.values()))

    def shell(self, output: Printer, timeout: float | None) -> int:
        """Connects this process's standard input to an interactive shell in the guest."""
        columns, rows = shutil.get_terminal_size()
        request = agent.frame("shell", os.getcwd(), os.environ.get("TERM", "dumb"), rows, columns)
        return self._exchange(request, timeout, output, sys.stdin.fileno())[0]

    def read(self, path: str) -> str:
        """Reads a file in the guest. A relative path is in the module's debugfs directory."""
        request = agent.frame("read", os.path.join(DEBUGFS, path))
        return self._exchange(request, TIMEOUT)[1].decode(errors="replace")

    def write(self, path: str, data: str | bytes, timeout: float = TIMEOUT) -> None:
        """Writes `data` in one system call, or raises OSError. Paths are as for read()."""
        request = agent.frame("write", os.path.join(DEBUGFS, path), _encoded(data))
        self._exchange(request, timeout)

    def names(self, file: str) -> list[str]:
        """Returns the first column of `protocols`, `workloads`, `params` or `bugs`."""
        return [line.split()[0] for line in self.read(file).splitlines() if line.strip()]

    def insmod(self, file: Path | None = None, timeout: float = BOOT_TIMEOUT) -> None:
        on_host = self.target.machine == "host"
        path = f"{'' if on_host else agent.HOST_ROOT}{(file or self.module).resolve()}"
        loaded = self.sh(f"insmod {shlex.quote(path)}", timeout)
        if loaded.status:
            self.check()
            raise SetupError(f"{loaded.stderr.strip()}\n{tail(self.console(), 10)}")
        self.loaded = True
        if on_host:
            self._unload.callback(capture, ["/sbin/rmmod", Path(path).stem])

    def result(self) -> ModuleResult:
        """Returns the module's result for the last storm or replay."""
        result: ModuleResult = json.loads(self.read("result"))
        if result["params"]["protocol"] == "kernel" and not self.target.is_ours:
            report.deny_known_defects(result)
        return result

    def _command(self, file: str, text: str | bytes, timeout: float) -> ModuleResult:
        try:
            self.write(file, text, timeout)
        except OSError as error:
            why = self.read("error").strip() or str(error.strerror)
            if error.errno in (errno.EBUSY, errno.EINTR):
                why = str(error.strerror)
            raise RefusedError(error.errno or 0, why) from None
        result = self.result()
        results.record(self.folder, result)
        return result

    def run(self, line: str, timeout: float | None = None) -> RunResult:
        """Runs one storm, given a line of key=value pairs. Bad input raises RefusedError."""
        if "\n" in line.strip():
            raise UsageError("a storm's key=value arguments must all be on one line")
        return cast(
            RunResult, self._command("run", f"{line}\n", timeout or TIMEOUT + _seconds(line))
        )

    def storm(self, timeout: float | None = None, **keys: object) -> RunResult:
        return self.run(words(**keys), timeout)

    def replay(self, protocol: str, text: str | bytes, timeout: float = TIMEOUT) -> ReplayResult:
        """Replays one race. A `protocol` line is put first, so `text` starts at line 2."""
        race = _encoded(text).removeprefix(codecs.BOM_UTF8)
        race = _encoded(f"protocol {protocol}\n") + race
        return cast(ReplayResult, self._command("replay", race, timeout))

    def console(self) -> str:
        """Returns all that the kernel has printed so far."""
        if self.alive:
            # The console may lag behind the request that caused a message. So print a marker
            # through printk too, and wait until it arrives.
            self._marks += 1
            mark = f"{MARK} {os.getpid()}.{self._marks}\n"
            self.write("/dev/kmsg", f"<2>{mark}")
            if not self._running.console.wait_for(mark, TIMEOUT):
                raise self._lost(LateError("stopped printing to its console"))
        return self._running.console.text()

    def splats(self) -> list[str]:
        """Returns the first line of each splat that has appeared since the last call."""
        found = find_splats(self.console())
        new, self._splats_taken = found[self._splats_taken :], len(found)
        return new

    def check(self) -> None:
        if found := self.splats():
            headline = f"the kernel printed a warning or an oops (see {self.log}):"
            raise SplatError("\n".join([headline, *found]))
