// SPDX-License-Identifier: GPL-2.0

//! Memory mappings, filled with data that shows when a page is lost or in the wrong place.

use crate::sys::{self, checked};
use std::{
    fs::File,
    io::{Error, ErrorKind, Result},
    ops::Range,
    os::unix::fs::FileExt,
    ptr,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

pub const PAGE: usize = 4096;
pub const HUGE: usize = 2 << 20;

/// Set while another process punches holes in the files, so that any page may read as zero.
pub static HOLES: AtomicBool = AtomicBool::new(false);

/// Returns the value for the first 8 bytes of a page. Each `salt` gives a different set of values.
pub fn stamp(salt: u8, page: usize) -> u64 {
    0x5107 << 48 | u64::from(salt) << 32 | page as u64
}

/// Fails with `InvalidData` if a page holds wrong data. No other error may have that kind.
pub fn expect(page: usize, found: u64, expected: u64) -> Result<()> {
    if found == expected || (found == 0 && HOLES.load(Relaxed)) {
        return Ok(());
    }
    let message = format!("page {page} holds {found:#x} in place of {expected:#x}");
    Err(Error::new(ErrorKind::InvalidData, message))
}

/// A range of the address space, which is unmapped on drop.
///
/// No Rust reference points into it, so the kernel and other processes may change it at any time.
pub struct Mapping {
    pub address: usize,
    pub length: usize,
}

impl Mapping {
    /// Maps `length` bytes at a multiple of `alignment`.
    pub fn new(length: usize, alignment: usize, flags: i32, file: Option<&File>) -> Result<Self> {
        let map = |address: usize, length, access: i32, flags: i32, fd| {
            let arguments = [address, length, access as usize, flags as usize, fd];
            // SAFETY: A fixed mapping replaces only the room that was reserved for it.
            unsafe { sys::call(libc::SYS_mmap, &arguments) }
        };
        let reserve = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        let room = map(0, length + alignment, libc::PROT_NONE, reserve, usize::MAX)?;
        let (access, address) = (
            libc::PROT_READ | libc::PROT_WRITE,
            room.next_multiple_of(alignment),
        );
        let flags = flags | libc::MAP_FIXED | file.map_or(libc::MAP_ANONYMOUS, |_| 0);
        map(
            address,
            length,
            access,
            flags,
            file.map_or(usize::MAX, sys::fd),
        )?;
        Ok(Self { address, length })
    }

    /// Maps private anonymous memory, and does not touch it.
    pub fn private(length: usize) -> Result<Self> {
        Self::new(length, HUGE, libc::MAP_PRIVATE, None)
    }

    pub fn pages(&self) -> Range<usize> {
        0..self.length / PAGE
    }

    pub fn at(&self, page: usize) -> usize {
        assert!(self.pages().contains(&page));
        self.address + page * PAGE
    }

    pub fn read(&self, page: usize) -> u64 {
        // SAFETY: The address is mapped and aligned.
        unsafe { ptr::read_volatile(self.at(page) as *const u64) }
    }

    pub fn write(&self, page: usize, value: u64) {
        // SAFETY: The address is mapped and aligned.
        unsafe { ptr::write_volatile(self.at(page) as *mut u64, value) }
    }

    pub fn fill(&self, salt: u8) {
        self.pages().for_each(|it| self.write(it, stamp(salt, it)));
    }

    pub fn verify(&self, salt: u8) -> Result<()> {
        self.verify_pages(salt, self.pages())
    }

    pub fn verify_pages(&self, salt: u8, mut pages: impl Iterator<Item = usize>) -> Result<()> {
        pages.try_for_each(|it| expect(it, self.read(it), stamp(salt, it)))
    }

    /// Makes a system call that takes an address, a length and then numbers, such as `madvise()`.
    pub fn apply(&self, number: i64, pages: Range<usize>, numbers: &[usize]) -> Result<()> {
        assert!(pages.end <= self.pages().end);
        let range = [self.at(pages.start), pages.len() * PAGE];
        // SAFETY: The call changes only this mapping. A later access faults, and at worst kills us.
        unsafe { sys::call(number, &[&range, numbers].concat()) }.map(drop)
    }

    pub fn advise(&self, advice: i32) -> Result<()> {
        self.advise_pages(advice, self.pages())
    }

    pub fn advise_pages(&self, advice: i32, pages: Range<usize>) -> Result<()> {
        self.apply(libc::SYS_madvise, pages, &[advice as usize])
    }

    /// Moves the mapping to a new address, without touching its pages.
    pub fn remap(&mut self) -> Result<()> {
        let room = std::mem::ManuallyDrop::new(Self::private(self.length)?);
        let flags = (libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED) as usize;
        self.apply(
            libc::SYS_mremap,
            self.pages(),
            &[self.length, flags, room.address],
        )?;
        self.address = room.address;
        Ok(())
    }

    /// Calls `pread()` or `pwrite()` on these bytes of the mapping. A short transfer is an error.
    pub fn transfer(
        &self,
        number: i64,
        file: &File,
        bytes: Range<usize>,
        offset: usize,
    ) -> Result<()> {
        assert!(bytes.end <= self.length);
        let arguments = [
            sys::fd(file),
            self.address + bytes.start,
            bytes.len(),
            offset,
        ];
        // SAFETY: The call reads or writes only those bytes.
        match unsafe { sys::call(number, &arguments) }? {
            done if done == bytes.len() => Ok(()),
            done => Err(Error::other(format!(
                "only {done} of {} bytes were transferred",
                bytes.len()
            ))),
        }
    }

    pub fn iovec(&self, pages: Range<usize>) -> libc::iovec {
        assert!(pages.end <= self.pages().end);
        libc::iovec {
            iov_base: self.at(pages.start) as *mut _,
            iov_len: pages.len() * PAGE,
        }
    }

    /// Gives the pipe a reference to each of the pages.
    pub fn vmsplice(&self, pipe: &File, pages: Range<usize>) -> Result<usize> {
        // SAFETY: The call only reads the vector, and the pages that it names.
        checked(unsafe { libc::vmsplice(sys::fd(pipe) as i32, &self.iovec(pages), 1, 0) } as i64)
    }

    pub fn pfns(&self) -> Result<Vec<u64>> {
        self.pfns_of(self.pages())
    }

    /// Returns the PFN of each page, or 0 for a page that is not mapped.
    pub fn pfns_of(&self, pages: Range<usize>) -> Result<Vec<u64>> {
        let (mut bytes, offset) = (vec![0; pages.len() * 8], self.at(pages.start) / PAGE * 8);
        File::open("/proc/self/pagemap")?.read_exact_at(&mut bytes, offset as u64)?;
        let words = bytes
            .chunks(8)
            .map(|it| u64::from_ne_bytes(it.try_into().unwrap_or_default()));
        Ok(words
            .map(|it| {
                if it >> 63 == 1 {
                    it & ((1 << 55) - 1)
                } else {
                    0
                }
            })
            .collect())
    }

    /// Returns how many of the pages are in memory, whether they are mapped or not.
    pub fn resident(&self) -> Result<usize> {
        let mut states = vec![0_u8; self.pages().len()];
        // SAFETY: `states` has a byte for each page.
        checked(unsafe {
            libc::mincore(self.address as *mut _, self.length, states.as_mut_ptr())
        })?;
        Ok(states.iter().filter(|&it| it & 1 == 1).count())
    }

    /// Returns whether the page is part of a large folio.
    pub fn is_large(&self, page: usize) -> Result<bool> {
        const COMPOUND_HEAD_OR_TAIL: u64 = 3 << 15;

        self.read(page);
        let mut flags = [0; 8];
        File::open("/proc/kpageflags")?
            .read_exact_at(&mut flags, self.pfns_of(page..page + 1)?[0] * 8)?;
        Ok(u64::from_ne_bytes(flags) & COMPOUND_HEAD_OR_TAIL != 0)
    }

    /// Returns whether at least half of the pages now have other PFNs than `before`.
    pub fn has_moved(&self, before: &[u64]) -> Result<bool> {
        self.advise(libc::MADV_POPULATE_READ)?;
        let moved = self
            .pfns()?
            .iter()
            .zip(before)
            .filter(|(now, then)| now != then)
            .count();
        Ok(2 * moved >= before.len())
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        let _ = self.apply(libc::SYS_munmap, self.pages(), &[]);
    }
}
