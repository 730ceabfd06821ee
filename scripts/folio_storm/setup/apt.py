# SPDX-License-Identifier: GPL-2.0
"""Fetches Debian packages through a private apt state, leaving the system's lists unchanged."""

import os
import platform
import shlex
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache as memoize
from pathlib import Path

from .. import cache
from ..errors import SetupError
from ..steps import capture, say, step

KEYRING = "/usr/share/keyrings/debian-archive-keyring.gpg"
DEFAULT_MIRRORS = {
    "Debian": "http://deb.debian.org/debian",
    "Debian-Security": "http://deb.debian.org/debian-security",
}


@memoize
def codename() -> str | None:
    """Returns this system's Debian release, or None on another distribution."""
    try:
        release = platform.freedesktop_os_release()
    except OSError:
        return None
    return release.get("VERSION_CODENAME") if release["ID"] == "debian" else None


def usable() -> bool:
    """Returns whether packages can be installed, which needs Debian and apt."""
    return bool(codename() and shutil.which("apt-get") and shutil.which("dpkg-query"))


def can_fetch() -> bool:
    """Returns whether packages can be downloaded, which needs only apt and Debian's keys."""
    return bool(shutil.which("apt-get")) and Path(KEYRING).exists()


def mirror(label: str) -> str:
    """Returns the mirror that the system uses for the archive with this Release label."""
    known = capture(["apt-get", "indextargets", "--format", "$(REPO_URI)", f"Label: {label}"])
    if known.stdout.split():
        return known.stdout.split()[0]
    # Without downloaded lists there are no labels, only the names of the suites.
    suite = f"{codename()}{label.removeprefix('Debian').lower()}"
    listed = ["apt-get", "indextargets", "--no-release-info", "--format", "$(REPO_URI)"]
    uris = capture([*listed, f"Release: {suite}", "Component: main"]).stdout.split()
    return uris[0] if uris else DEFAULT_MIRRORS[label]


@contextmanager
def private_state(suites: Sequence[str], arch: str | None = None) -> Iterator[list[str]]:
    """Fetches the package lists of `suites`, and yields the options that point apt at them."""
    if not can_fetch():
        raise SetupError("cannot download from Debian. Install apt-get and debian-archive-keyring")
    name = "+".join([*suites, arch] if arch else suites)
    state = cache.directory(f"apt/{name}")
    cache.hold(state)
    with cache.lock(f"apt-{name}"):
        (state / "lists/partial").mkdir(parents=True, exist_ok=True)
        with (state / "sources.list").open("w") as sources:
            for suite in suites:
                uri = mirror("Debian-Security" if suite.endswith("-security") else "Debian")
                print(f"deb [signed-by={KEYRING} target=Packages] {uri} {suite} main", file=sources)
        settings = {
            "Dir::Etc::sourcelist": state / "sources.list",
            "Dir::Etc::sourceparts": "-",
            "Dir::State::lists": state / "lists",
            "Dir::Cache::pkgcache": "",
            "Dir::Cache::srcpkgcache": "",
            "APT::Default-Release": "",
            "Acquire::Retries": 3,
        }
        lines = ["#clear APT::Update::Post-Invoke;", "#clear APT::Update::Post-Invoke-Success;"]
        if arch:
            lines.append("#clear APT::Architectures;")
            settings |= {"APT::Architecture": arch, "APT::Architectures::": arch}
        lines += (f'{key} "{value}";' for key, value in settings.items())
        (state / "apt.conf").write_text("\n".join(lines) + "\n")
        options = ["-c", str(state / "apt.conf")]
        update = ["apt-get", *options, "update", "--error-on=any"]
        step(f"reading the package lists of {', '.join(suites)}", update)
        yield options


def installed_versions(packages: Sequence[str]) -> dict[str, str]:
    form = "${db:Status-Status} ${Package} ${Version}\n"
    rows = map(str.split, capture(["dpkg-query", "-Wf", form, *packages]).stdout.splitlines())
    return {row[1]: row[2] for row in rows if row[0] == "installed"}


def missing(packages: Sequence[str]) -> list[str]:
    present = installed_versions(packages)
    return [package for package in packages if package not in present]


def _install(packages: Sequence[str], backports: bool) -> None:
    suites = [f"{codename()}{suffix}" for suffix in ("", "-updates", "-security")]
    arguments = ["install", "--no-remove", "--no-install-recommends", *packages]
    if backports:
        suites.append(f"{codename()}-backports")
        arguments += ["-t", suites[-1]]
    sudo = []
    if os.geteuid():
        command = shlex.join(["apt-get", *arguments])
        if not shutil.which("sudo"):
            raise SetupError(
                f"some packages are missing and sudo is not installed; as root, run: {command}"
            )
        say(f"using sudo to run: {command}")
        sudo = ["sudo"]
    with private_state(suites) as options:
        step(
            f"installing with apt, and removing nothing: {' '.join(packages)}",
            [*sudo, "apt-get", *options, "-y", "-o", "DPkg::Lock::Timeout=600", *arguments],
            env=os.environ | {"DEBIAN_FRONTEND": "noninteractive"},
        )


def install(packages: Sequence[str]) -> None:
    """Installs those of `packages` that are missing. Fails if that would remove a package.

    Without Debian's apt this does nothing, and the user must provide the tools.
    """
    if not usable() or not missing(packages):
        return
    with cache.lock("apt-install"):
        # The release's own QEMU would replace a newer qemu-utils from backports.
        qemus = [name for name in missing(packages) if name.startswith("qemu-system")]
        if qemus and "~bpo" in installed_versions(["qemu-utils"]).get("qemu-utils", ""):
            _install(qemus, backports=True)
        if wanted := missing(packages):
            _install(wanted, backports=False)


def names(suite: str, prefix: str) -> list[str]:
    """Returns the packages of `suite` whose names start with `prefix`."""
    with private_state([suite]) as options:
        alone = ["-o", "Dir::State::status=/dev/null"]
        return sorted(capture(["apt-cache", *options, *alone, "pkgnames", prefix]).stdout.split())


def unpack(suite: str, packages: Sequence[str], into: Path, arch: str | None = None) -> None:
    """Downloads packages of any suite and unpacks them into a directory. Installs nothing."""
    with (
        private_state([suite], arch) as options,
        tempfile.TemporaryDirectory(dir=into) as downloads,
    ):
        step(
            f"downloading {', '.join(packages)} from {suite}",
            ["apt-get", *options, "download", *(f"{name}/{suite}" for name in packages)],
            cwd=Path(downloads),
        )
        for deb in sorted(Path(downloads).glob("*.deb")):
            step(f"unpacking {deb.name}", ["dpkg-deb", "-x", deb, into])
