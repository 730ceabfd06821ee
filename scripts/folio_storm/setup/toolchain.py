# SPDX-License-Identifier: GPL-2.0
"""Chooses the compilers: the user's if they are suitable, or else Debian's rustc and its LLVM."""

import os
import re
import shutil
from collections.abc import Iterator, Mapping
from functools import cache as memoize
from pathlib import Path

from .. import cache
from ..errors import SetupError
from ..steps import CPUS, capture, step
from . import apt, packages

# Debian's packages. BASIC and RUST are enough for the kernel's headers and the project's programs.
# A whole kernel also needs KERNEL.
BASIC = "make gcc libc6-dev flex bison bc libelf-dev libssl-dev patch xz-utils git".split()
RUST = {"bookworm": ["rustc-web", "cargo-web"], "trixie": ["rustc", "cargo"]}
KERNEL = {
    "bookworm": "cpio kmod rust-web-src rust-web-clippy rustfmt-web".split(),
    "trixie": "cpio kmod rust-src rust-clippy rustfmt bindgen".split(),
}
BINDGEN = "0.73.2"  # Debian 12's bindgen is too old for the kernel.
COMPILERS = ("clang", "rustc", "bindgen")
TOOLS = ("make", "flex", "bison", "bc", "clang", "ld.lld", "llvm-ar", "rustc", "cargo")
# The minimum versions, from scripts/min-tool-version.sh in Linux 7.3.
OLDEST = {"clang": (17, 0), "rustc": (1, 85), "bindgen": (0, 71)}
# The variables that name a program. Kbuild honours them only on make's command line.
OVERRIDES = {"rustc": "RUSTC", "bindgen": "BINDGEN"}
VARIABLES = OVERRIDES | {"rust-src": "RUST_LIB_SRC"}
# The variables of a calling make or of the user's shell that would redirect a kernel build.
FOREIGN = re.compile(
    r"MAKE(FLAGS|LEVEL|OVERRIDES)|MFLAGS|KBUILD_(OUTPUT|EXTMOD.*)|KCONFIG_.*|(SUB)?ARCH|M|MO|O"
)


def user_environment() -> dict[str, str]:
    env = {key: value for key, value in os.environ.items() if not FOREIGN.fullmatch(key)}
    env["PATH"] = f"{env.get('PATH', os.defpath)}:/usr/sbin:/sbin"
    return env


def _program(tool: str, env: Mapping[str, str]) -> str:
    return env.get(OVERRIDES.get(tool, "")) or tool


def version(tool: str, env: Mapping[str, str]) -> str:
    """Returns the first line of `tool --version`, or "" if the tool does not run."""
    return capture([_program(tool, env), "--version"], env).stdout.partition("\n")[0]


def make_arguments(env: Mapping[str, str]) -> list[str]:
    return [f"{name}={env[name]}" for name in OVERRIDES.values() if env.get(name)]


def _recent(tool: str, env: Mapping[str, str]) -> bool:
    found = re.search(r"(\d+)\.(\d+)", version(tool, env))
    return found is not None and (int(found[1]), int(found[2])) >= OLDEST[tool]


def _has_library_source(env: Mapping[str, str]) -> bool:
    sysroot = capture([_program("rustc", env), "--print", "sysroot"], env).stdout.strip()
    library = env.get("RUST_LIB_SRC") or (sysroot and f"{sysroot}/lib/rustlib/src/rust/library")
    return bool(library) and Path(library, "core/src/lib.rs").exists()


def lacking(env: Mapping[str, str], kernel_rust: bool = True) -> Iterator[str]:
    """Yields each tool that is missing from `env` or is too old. The quick checks come first."""
    tools = [*TOOLS, "bindgen"] if kernel_rust else [*TOOLS]
    absent = [tool for tool in tools if not shutil.which(_program(tool, env), path=env["PATH"])]
    yield from absent
    yield from (it for it in tools if it in OLDEST and it not in absent and not _recent(it, env))
    if kernel_rust and not _has_library_source(env):
        yield "rust-src"
    # objtool needs libelf.
    if "clang" in absent or capture("clang -E -xc -include gelf.h -".split(), env).returncode:
        yield "libelf"


@memoize
def _llvm() -> str | None:
    """Returns the major LLVM version of Debian's rustc.

    clang must have the same version, because RUST_INLINE_HELPERS links C and Rust as bitcode.
    """
    found = re.search(r"LLVM version: (\d+)", capture(["/usr/bin/rustc", "-vV"]).stdout)
    return found[1] if found else None


def debian_packages(kernel_rust: bool = True) -> list[str]:
    """Returns the packages to install. LLVM is included once rustc is there to give its version."""
    release = "bookworm" if apt.codename() == "bookworm" else "trixie"
    names = BASIC + RUST[release]
    if kernel_rust:
        names += KERNEL[release]
    if llvm := _llvm():
        names += [f"clang-{llvm}", f"lld-{llvm}", f"llvm-{llvm}"]
        if kernel_rust:
            names.append(f"libclang-{llvm}-dev")
    return names


def _use_debian(env: dict[str, str], install: bool, kernel_rust: bool) -> None:
    if install and not _llvm():
        apt.install(debian_packages(kernel_rust))
        _llvm.cache_clear()
    if install:
        apt.install(debian_packages(kernel_rust))
    # Debian's rustc goes ahead of rustup's, which may lack the source of the standard library.
    env["PATH"] = f"/usr/bin:{env['PATH']}"
    if llvm := _llvm():
        env["PATH"] = f"/usr/lib/llvm-{llvm}/bin:{env['PATH']}"
        env["LIBCLANG_PATH"] = f"/usr/lib/llvm-{llvm}/lib"
    if kernel_rust and apt.codename() == "bookworm" and not env.get("BINDGEN"):
        bindgen = cache.directory("tools") / "bindgen"

        def build(root: Path) -> None:
            cargo = ["cargo", "install", "--locked", "--root", str(root)]
            title = f"building bindgen {BINDGEN} into {bindgen}"
            step(title, [*cargo, f"bindgen-cli@{BINDGEN}"], env=env)

        if install:
            cache.once(bindgen, build)
        env["PATH"] = f"{bindgen}/bin:{env['PATH']}"


def _chosen_llvm() -> str:
    """Returns the PATH prefix that Kbuild's LLVM=/directory/ or LLVM=-version asks for, or ""."""
    llvm = os.environ.get("LLVM", "")
    if llvm.startswith("-") and (clang := shutil.which(f"clang{llvm}")):
        return f"{Path(clang).resolve().parent}:"
    return f"{llvm}:" if llvm.endswith("/") else ""


@memoize
def environment(install: bool = True, kernel_rust: bool = True) -> Mapping[str, str]:
    """Returns the environment for make and cargo, after installing what is missing.

    Without `kernel_rust`, it is only sure to build the kernel's C and user-space programs.
    """
    env = user_environment() | {"LLVM": "1"}
    for name in ("CC", "CROSS_COMPILE"):
        env.pop(name, None)
    env["PATH"] = _chosen_llvm() + env["PATH"]
    if not any(lacking(env, kernel_rust)):
        return env
    if apt.usable():
        _use_debian(env, install, kernel_rust)
        env["PATH"] = _chosen_llvm() + env["PATH"]
        if not (_chosen_llvm() or env.keys() & VARIABLES.values()):
            return env
    if install and (missing := list(lacking(env, kernel_rust))):
        for tool in missing:
            if (name := VARIABLES.get(tool, "")) in env:
                raise SetupError(
                    f"{name}={env[name]} is not a {tool} that Linux can use. "
                    f"Correct or unset {name}"
                )
        raise SetupError(
            f"these tools are missing or too old: {', '.join(missing)}. "
            f"To install them, {packages.cure(missing)}"
        )
    return env


@memoize
def versions() -> tuple[str, ...]:
    return tuple(version(tool, environment()) for tool in COMPILERS)


@memoize
def clang() -> str:
    """Returns clang's version, for the cache keys of outputs that need no other compiler."""
    return version("clang", environment(kernel_rust=False))


def jobs() -> str:
    return f"-j{CPUS}"
