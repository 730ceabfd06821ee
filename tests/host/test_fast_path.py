# SPDX-License-Identifier: GPL-2.0
"""The timed loop, disassembled: one locked instruction to get, one to put, and no call."""

import re
import subprocess
from dataclasses import replace

import pytest

from folio_storm.build import kernel, module
from folio_storm.setup import toolchain
from folio_storm.target import Target

# It needs the kernels that are benchmarked, which have no pause points.
pytestmark = pytest.mark.slow

SWITCH = "page_ref_frozen_word"


@pytest.fixture(scope="module", params=["vng", "uml"])
def loops(request):
    """Each unguarded instance of fast_path(), as {address: instruction}."""
    built = module.build(kernel.get(Target(request.param, pause_points=False, debug_vm=False)))
    command = ["llvm-objdump", "--disassemble", "--demangle", "--no-show-raw-insn", built]
    text = subprocess.check_output(command, env=toolchain.environment(), text=True)
    text = re.sub(r"\slock\s*\n *[0-9a-f]+:\s+", " lock ", text)
    found = re.findall(
        r"^\w+ <[^\n]*::fast_path::<([^\n]*), false>>:\n(.*?)\n\n", text, re.M | re.S
    )
    return {
        name: {int(at, 16): code for at, code in re.findall(r"(\w+):\s+([^<#\n]*).*", body)}
        for name, body in found
    }


def loop(loops, name):
    [code] = [code for full, code in loops.items() if name in full]
    return code


def next_locked(code, start):
    """The locked instructions that can come first after `start`, or first of all."""
    following = dict(zip([None, *code], code, strict=False))
    found, seen, queue = set(), set(), [following[start]]
    while queue:
        at = queue.pop()
        if at in seen or at not in code:
            continue
        seen.add(at)
        mnemonic, *operands = code[at].split()
        if mnemonic == "lock":
            found.add(at)
            continue
        if mnemonic.startswith("j"):
            queue.append(int(operands[0], 16))
        if not mnemonic.startswith(("jmp", "ret", "ud2")):
            queue.append(following.get(at))
    return found


def faults(code):
    found = [text for text in code.values() if re.match(r"call|mfence|xchg|j\w+\s+\*", text)]
    if found:
        return found
    gets = next_locked(code, None)
    if not gets or not all(code[at].startswith("lock xadd") for at in gets):
        return ["the get is not an add"]
    # Some path must lead from the get to the next get through a subtract, and nothing else locked.
    for get in gets:
        puts = [
            at for at in next_locked(code, get) - gets if re.match("lock (xadd|sub|dec)", code[at])
        ]
        if not any(gets & next_locked(code, put) for put in puts):
            return ["a pair takes more than two locked instructions"]
    return []


@pytest.mark.parametrize("name", ["LockedBit", "Handoff", "CPort"])
def test_one_locked_instruction_each_and_no_call(loops, name):
    assert faults(loop(loops, name)) == []


def test_a_cas_loop_a_call_and_a_third_instruction_are_caught(loops):
    assert faults(loop(loops, "::Cas")) == ["the get is not an add"]
    assert faults(loop(loops, "Probed"))[0].startswith("call")
    three = ["lock xaddl %eax, (%rsi)", "lock subl $1, (%rsi)", "lock orl $0, (%rsi)", "jmp 0x0"]
    assert faults(dict(enumerate(three))) == ["a pair takes more than two locked instructions"]


def disassemble(target, file, function):
    objdump = ["llvm-objdump", "--reloc", f"--disassemble-symbols={function}"]
    path = kernel.get(target).dir / file
    return subprocess.check_output([*objdump, path], env=toolchain.environment(), text=True)


def test_the_patched_kernels_switch_is_off_its_fast_paths():
    """User-Mode Linux runs the benchmarks, and has no jump labels that could hide a switch."""
    patched = Target("uml", "handoff", pause_points=False)
    lookup = disassemble(patched, "mm/filemap.o", "filemap_get_entry")
    assert len(re.findall(r"\bxadd", lookup)) == 1 and "cmpxchg" not in lookup
    assert "__page_ref_settle" in lookup and SWITCH not in lookup
    put = disassemble(patched, "mm/folio.o", "folios_put_refs")
    assert "__page_ref_claim" in put and SWITCH not in put

    # The same search does find the switch, and the loop, where they are.
    assert SWITCH in disassemble(patched, "mm/page_ref.o", "__page_ref_settle")
    stock = disassemble(replace(patched, kernel="stock"), "mm/filemap.o", "filemap_get_entry")
    assert "cmpxchg" in stock and "xadd" not in stock
