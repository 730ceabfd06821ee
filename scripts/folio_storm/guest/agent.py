# SPDX-License-Identifier: GPL-2.0
"""Runs inside the guest, on the host's Python, and serves the requests of channel.py.

Every import is read through a slow, emulated file system. So this file has few imports, and none
from this package.
"""

import os
import select
import sys

HOST_ROOT = "/run/host"
ENVIRONMENT = {
    "PATH": "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin",
    "HOME": "/tmp",
    "PS1": "guest# ",
}
CHUNK = 65536
# The most bytes that the host may send before the agent acknowledges them with "took". The limit
# is needed because a UML terminal that fills up never resumes.
WINDOW = 2048

Message = tuple[str | bytes | int | None, ...]


def _sized(data: bytes) -> bytes:
    return len(data).to_bytes(4, "little") + data


def _field(value: str | bytes | int | None) -> bytes:
    if isinstance(value, bytes):
        return b"b" + value
    if isinstance(value, str):
        return b"s" + value.encode(errors="surrogatepass")
    return b"n" if value is None else b"i%d" % value


def frame(*message: str | bytes | int | None) -> bytes:
    """Encodes a message. `marshal` would be unsafe for the host to read from a hostile guest."""
    return _sized(b"".join(_sized(_field(it)) for it in message))


def _take(buffer: bytearray) -> bytearray | None:
    end = 4 + int.from_bytes(buffer[:4], "little")
    if len(buffer) < end:
        return None
    data = buffer[4:end]
    del buffer[:end]
    return data


def _value(field: bytearray | None) -> str | bytes | int | None:
    whole = bytes(field or b"")
    match whole[:1], whole[1:]:
        case b"b", data:
            return data
        case b"s", data:
            return data.decode(errors="surrogatepass")
        case b"i", data:
            return int(data)
        case b"n", _:
            return None
    raise ValueError("a field is damaged")


def unframe(buffer: bytearray) -> Message | None:
    """Removes and returns the first message in `buffer`, or returns None if it is incomplete.

    Raises ValueError if the message is damaged.
    """
    if (body := _take(buffer)) is None:
        return None
    values = []
    while body:
        values.append(_value(_take(body)))
    return tuple(values)


class Agent:
    def __init__(self, source: int, sink: int, in_guest: bool) -> None:
        self.source, self.sink, self.in_guest = source, sink, in_guest
        self.buffer = bytearray()

    def send(self, *message: str | bytes | int | None) -> None:
        data = frame(*message)
        while data:
            data = data[os.write(self.sink, data) :]

    def fill(self) -> None:
        data = os.read(self.source, CHUNK)
        if not data:
            sys.exit()
        self.buffer += data
        self.send("took", len(data))

    def serve(self) -> None:
        self.send("done", 0, b"")
        while True:
            while (request := unframe(self.buffer)) is None:
                self.fill()
            if request[0] == "keys":  # The user typed these just as the shell ended.
                continue
            try:
                self.send("done", *getattr(self, str(request[0]))(*request[1:]))
            except OSError as error:
                self.send("failed", error.errno, str(error.strerror))

    def read(self, path: str) -> tuple[int, bytes]:
        with open(path, "rb") as file:
            return 0, file.read()

    def write(self, path: str, data: bytes) -> tuple[int, bytes]:
        """Writes `data` in one system call, because the module takes each write as one run."""
        with open(path, "wb", buffering=0) as file:
            # file.write() would turn EAGAIN into None.
            return os.write(file.fileno(), data), b""

    def show_host_tmp(self) -> None:
        """Links each entry of the host's /tmp into the guest's own, writable /tmp."""
        if self.in_guest:
            for name in set(os.listdir(f"{HOST_ROOT}/tmp")) - set(os.listdir("/tmp")):
                os.symlink(f"{HOST_ROOT}/tmp/{name}", f"/tmp/{name}")

    def forward(self, fd: int, stream: int) -> bool:
        try:
            data = os.read(fd, CHUNK)
        except OSError:  # There is no more data for now, or the terminal was hung up.
            return False
        if data:
            self.send("output", stream, data)
        return bool(data)

    def relay(self, pid: int, streams: dict[int, int], terminal: int | None = None) -> int:
        """Forwards output until `pid` ends, and returns its status. Background jobs may run on."""
        ended = os.pidfd_open(pid)
        watched = {ended, *streams} | (set() if terminal is None else {self.source})
        while ended not in (ready := select.select(list(watched), [], [])[0]):
            for fd in ready:
                if fd in streams:
                    if not self.forward(fd, streams[fd]):
                        watched.remove(fd)
                elif terminal is not None:
                    self.fill()
                    while (keys := unframe(self.buffer)) and isinstance(keys[1], bytes):
                        os.write(terminal, keys[1])
        for fd, stream in streams.items():
            os.set_blocking(fd, False)
            # Limit the reads, because a background job may never stop writing.
            for _ in range(32):
                if not self.forward(fd, stream):
                    break
            os.close(fd)
        os.close(ended)
        status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        return status if status >= 0 else 128 - status

    def execute(self, argv: list[str], cwd: str, environment: dict[str, str]) -> None:
        try:
            # Python ignores SIGPIPE, and children would inherit that. `signal` is a slow import.
            signal = sys.modules["_signal"]
            signal.signal(signal.SIGPIPE, signal.SIG_DFL)
            os.chdir(cwd if os.path.isdir(cwd) else "/")
            os.execve(argv[0], argv, environment)
        except (OSError, ValueError) as error:
            os.write(2, f"{argv[0]}: {error}\n".encode())
        finally:
            os._exit(127)

    def sh(self, script: str, cwd: str, stdin: bytes) -> tuple[int, bytes]:
        self.show_host_tmp()
        given = os.memfd_create("stdin")
        os.pwrite(given, stdin, 0)
        out, err = os.pipe(), os.pipe()
        ends = (given, out[1], err[1])
        if (pid := os.fork()) == 0:
            if self.in_guest:
                os.setsid()
            for number, fd in enumerate(ends):
                os.dup2(fd, number)
            self.execute(["/bin/sh", "-c", "--", script], cwd, ENVIRONMENT)
        for fd in ends:
            os.close(fd)
        return self.relay(pid, {out[0]: 1, err[0]: 2}), b""

    def shell(self, cwd: str, term: str, rows: int, columns: int) -> tuple[int, bytes]:
        import termios

        self.show_host_tmp()
        pid, terminal = os.forkpty()
        if pid == 0:
            termios.tcsetwinsize(0, (rows, columns))
            self.execute(["/bin/bash", "--norc", "-i"], cwd, ENVIRONMENT | {"TERM": term})
        self.send("output", 1, b"")  # This tells the host that it may send keystrokes.
        return self.relay(pid, {terminal: 1}, terminal), b""


def main(machine: str) -> None:
    source, sink = os.dup(0), os.dup(1)
    if os.isatty(source):
        import tty

        tty.setraw(source)
    if machine != "host":
        os.symlink("/proc/self/fd", "/dev/fd")
        for number, name in enumerate(("stdin", "stdout", "stderr")):
            os.symlink(f"fd/{number}", f"/dev/{name}")
    Agent(source, sink, machine != "host").serve()


if __name__ == "__main__":
    main(sys.argv[1])
