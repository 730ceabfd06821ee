// SPDX-License-Identifier: GPL-2.0

//! References and pins that GUP takes.

use super::{in_child, step, Step};
use crate::{
    machine,
    mapping::{expect, stamp, Mapping, PAGE},
    memory::{Kind, Kind::*, Memory, ALL, FIRST},
    sys::{self, checked},
};
use std::{
    fs::File,
    io::{Read, Result},
    os::unix::fs::{FileExt, OpenOptionsExt},
    process,
};

/// The kernel's test interface for GUP. `mm/gup_test.h` defines its requests.
const GUP_TEST: &str = "/sys/kernel/debug/gup_test";
const BENCHMARKS: u32 = 0xc050_6700;
const LONGTERM_START: u32 = 0x4018_6707;
const LONGTERM_READ: u32 = 0x4008_6709;

/// The kinds for I/O buffers. `Device` is absent because it is the other end of the I/O.
const BUFFERS: &[Kind] = &[
    Anon,
    Mthp,
    Thp,
    PteMappedThp,
    Tmpfs,
    HugeTmpfs,
    Ext4,
    Hugetlb,
];
/// The kinds for long-term pins, which a disk's folios do not allow.
const LONGTERM: &[Kind] = &[Anon, Thp, PteMappedThp, Tmpfs, Hugetlb];

pub const STEPS: &[Step] = &[
    step("pin for direct I/O", BUFFERS, direct).needing(&[machine::RAW_DEVICE]),
    step("take references for vmsplice()", ALL, vmsplice),
    step("pin for process_vm_readv()", BUFFERS, process_vm),
    step(
        "take references for /proc/self/mem and futexes",
        BUFFERS,
        single_pages,
    ),
    step(
        "get and pin with each variant of GUP",
        LONGTERM,
        each_variant,
    )
    .needing(&[GUP_TEST]),
    step("keep a long-term pin across a fork", LONGTERM, longterm).needing(&[GUP_TEST]),
];

fn direct(kind: Kind) -> Result<bool> {
    const SECTOR: usize = 512;

    let mut options = File::options();
    let device = options.read(true).write(true).custom_flags(libc::O_DIRECT);
    let device = device.open(machine::RAW_DEVICE)?;
    let (source, copy) = (Memory::new(kind)?, Memory::empty(kind)?);
    // The first read finds no page mapped, so it takes GUP's slow path. The others are fast, and
    // start and end inside pages.
    let unaligned = (1..8).map(|it| it * SECTOR..it * SECTOR + (it + 2) * PAGE - it % 2 * SECTOR);
    for bytes in std::iter::once(0..32 * PAGE).chain(unaligned) {
        source.transfer(libc::SYS_pwrite64, &device, bytes.clone(), 0)?;
        copy.transfer(libc::SYS_pread64, &device, bytes, 0)?;
    }
    copy.verify_pages(FIRST, 0..32).map(|()| true)
}

fn vmsplice(kind: Kind) -> Result<bool> {
    let (memory, (mut from, to)) = (Memory::new(kind)?, sys::pipe()?);
    let spliced = memory.vmsplice(&to, 0..20)?;
    // The pipe's references are now the last.
    drop(memory);
    let mut data = vec![0; spliced];
    from.read_exact(&mut data)?;
    for (number, page) in data.chunks(PAGE).enumerate() {
        let word = u64::from_ne_bytes(page[..8].try_into().unwrap_or_default());
        expect(number, word, stamp(FIRST, number))?;
    }
    Ok(spliced == 20 * PAGE)
}

fn copy_between(local: &Mapping, remote: &Mapping, writes: bool) -> Result<bool> {
    let (pid, pages) = (process::id() as i32, 0..64);
    let (local, remote) = (local.iovec(pages.clone()), remote.iovec(pages));
    let copy = if writes {
        libc::process_vm_writev
    } else {
        libc::process_vm_readv
    };
    // SAFETY: The call reads the vectors, and changes only the mappings that they name.
    Ok(checked(unsafe { copy(pid, &local, 1, &remote, 1, 0) } as i64)? == local.iov_len)
}

fn process_vm(kind: Kind) -> Result<bool> {
    let (memory, buffer) = (Memory::new(kind)?, Mapping::private(64 * PAGE)?);
    // A pin of a page that a fork has shared has to unshare it first.
    in_child(|| {
        if !copy_between(&buffer, &memory, false)? {
            return Ok(false);
        }
        buffer.verify(FIRST)?;
        buffer.fill(2);
        Ok(
            copy_between(&buffer, &memory, true)?
                && memory.verify_pages(2, 0..64).map(|()| true)?,
        )
    })
}

fn single_pages(kind: Kind) -> Result<bool> {
    const MPOL_F_NODE_OF_ADDRESS: usize = 3;

    let (memory, mut word) = (Memory::new(kind)?, [0; 8]);
    let file = File::options()
        .read(true)
        .write(true)
        .open("/proc/self/mem")?;
    for page in memory.part() {
        file.read_exact_at(&mut word, memory.at(page) as u64)?;
        expect(page, u64::from_ne_bytes(word), stamp(FIRST, page))?;
        file.write_all_at(&stamp(2, page).to_ne_bytes(), memory.at(page) as u64)?;
        let (mut node, flags) = (0_i32, MPOL_F_NODE_OF_ADDRESS);
        let arguments = [&raw mut node as usize, 0, 0, memory.at(page), flags];
        // SAFETY: `node` is valid for writes. A kernel without NUMA refuses the call.
        let _ = unsafe { sys::call(libc::SYS_get_mempolicy, &arguments) };
        // SAFETY: A wake-up only looks up the page.
        unsafe {
            sys::call(
                libc::SYS_futex,
                &[memory.at(page), libc::FUTEX_WAKE as usize, 1],
            )
        }?;
    }
    memory.verify_pages(2, memory.part()).map(|()| true)
}

fn each_variant(kind: Kind) -> Result<bool> {
    const FOLL_WRITE: usize = 1;

    let (memory, test) = (Memory::new(kind)?, File::open(GUP_TEST)?);
    let mut all = true;
    for (variant, flags) in (1..=5).flat_map(|variant| [(variant, 0), (variant, FOLL_WRITE)]) {
        let length = 48 * PAGE;
        let mut request = [
            0,
            0,
            memory.address,
            length,
            flags << 32 | 16,
            0,
            0,
            0,
            0,
            0,
        ];
        sys::ioctl(&test, BENCHMARKS | variant, &mut request)?;
        all &= request[3] == length;
    }
    memory.verify(FIRST).map(|()| all)
}

/// Takes a long-term pin, which lasts until the returned file is closed.
fn pin(memory: &Mapping, pages: usize) -> Result<File> {
    const WRITE_AND_FAST: usize = 3;

    let test = File::open(GUP_TEST)?;
    sys::ioctl(
        &test,
        LONGTERM_START,
        &mut [memory.address, pages * PAGE, WRITE_AND_FAST],
    )?;
    Ok(test)
}

fn longterm(kind: Kind) -> Result<bool> {
    let (memory, copy) = (Memory::new(kind)?, Mapping::private(32 * PAGE)?);
    let test = pin(&memory, 32)?;
    in_child(|| memory.verify(FIRST).map(|()| true))?;
    // The pin must see this write, so the fork must not have shared the pages.
    memory.fill(2);
    copy.fill(3);
    sys::ioctl(&test, LONGTERM_READ, &mut [copy.address])?;
    // A mismatch is not wrong data: if the rival punches a hole, the mapping gets new pages.
    Ok(copy.pages().all(|it| copy.read(it) == stamp(2, it)))
}
