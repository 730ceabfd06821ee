// SPDX-License-Identifier: GPL-2.0

//! Memory that is made of one kind of folio.

use crate::{
    machine::{self, has},
    mapping::{Mapping, HUGE, PAGE},
};
use std::{
    fs::{self, File},
    io::{Error, Result},
    ops::{Deref, DerefMut},
    process,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
};

/// The salt of the data that new memory holds.
pub const FIRST: u8 = 1;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Anon,
    Mthp,
    Thp,
    PteMappedThp,
    Tmpfs,
    HugeTmpfs,
    Ext2,
    Ext4,
    Device,
    Hugetlb,
    SharedHugetlb,
}

use Kind::*;

pub const ANON: &[Kind] = &[Anon, Mthp, Thp, PteMappedThp];
pub const SHMEM: &[Kind] = &[Tmpfs, HugeTmpfs];
pub const DISK: &[Kind] = &[Ext2, Ext4, Device];
pub const HUGETLB: &[Kind] = &[Hugetlb, SharedHugetlb];
pub const ALL: &[Kind] = &[
    Anon,
    Mthp,
    Thp,
    PteMappedThp,
    Tmpfs,
    HugeTmpfs,
    Ext2,
    Ext4,
    Device,
    Hugetlb,
    SharedHugetlb,
];

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Anon => "small anonymous folios",
            Mthp => "anonymous folios of 64 KiB",
            Thp => "PMD-mapped THP",
            PteMappedThp => "PTE-mapped THP",
            Tmpfs => "small tmpfs folios",
            HugeTmpfs => "huge tmpfs folios",
            Ext2 => "small ext2 folios with buffers",
            Ext4 => "large ext4 folios",
            Device => "a block device's folios",
            Hugetlb => "private hugetlb folios",
            SharedHugetlb => "shared hugetlb folios",
        }
    }

    /// Returns a path that exists if the guest has this kind. For files, it is their directory.
    pub fn home(self) -> &'static str {
        match self {
            Anon => "/",
            Mthp | Thp | PteMappedThp => machine::THP,
            Tmpfs => machine::TMPFS,
            HugeTmpfs => machine::HUGE_TMPFS,
            Ext2 => machine::EXT2,
            Ext4 => machine::EXT4,
            Device => machine::RAW_DEVICE,
            Hugetlb | SharedHugetlb => machine::HUGETLBFS,
        }
    }

    pub fn is_available(self) -> bool {
        has(self.home())
    }

    /// Returns how many bytes a step uses: fewer for small folios, as each costs tracker events.
    pub fn size(self) -> usize {
        match self {
            Anon | Mthp | Tmpfs | Ext2 | Ext4 | Device => HUGE / 4,
            _ => HUGE,
        }
    }
}

/// A new file in the directory of its kind. The file is removed on drop.
pub struct Scratch {
    pub file: File,
    pub path: String,
}

impl Scratch {
    pub fn new(kind: Kind) -> Result<Self> {
        static FILES: AtomicU32 = AtomicU32::new(0);

        let path = match kind {
            Device => kind.home().into(),
            _ => format!(
                "{}/{}-{}",
                kind.home(),
                process::id(),
                FILES.fetch_add(1, Relaxed)
            ),
        };
        let mut options = File::options();
        let file = options
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .open(&path)?;
        Ok(Self { file, path })
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if self.path != Device.home() {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Mapped memory that holds the data with the salt [`FIRST`].
pub struct Memory {
    mapping: Mapping,
    scratch: Option<Scratch>,
}

impl Memory {
    /// Creates the mapping and any file behind it, but leaves them without data.
    pub fn empty(kind: Kind) -> Result<Self> {
        let size = kind.size();
        let scratch = match kind {
            Anon | Mthp | Thp | PteMappedThp | Hugetlb => None,
            _ => Some(Scratch::new(kind)?),
        };
        let flags = match (kind, &scratch) {
            (Hugetlb, _) => libc::MAP_PRIVATE | libc::MAP_HUGETLB,
            (_, None) => libc::MAP_PRIVATE,
            (_, Some(_)) => libc::MAP_SHARED,
        };
        let file = scratch.as_ref().map(|it| &it.file);
        if let Some(file) = file.filter(|_| kind != Device) {
            file.set_len(size as u64)?;
        }
        let mapping = Mapping::new(size, HUGE, flags, file)?;
        if matches!(kind, Mthp | Thp | PteMappedThp) {
            mapping.advise(libc::MADV_HUGEPAGE)?;
        }
        Ok(Self { mapping, scratch })
    }

    pub fn new(kind: Kind) -> Result<Self> {
        let memory = Self::empty(kind)?;
        if DISK.contains(&kind) {
            // A write attaches buffers, and makes folios as large as the file system allows.
            let source = Mapping::private(kind.size())?;
            source.fill(FIRST);
            source.transfer(libc::SYS_pwrite64, memory.file()?, 0..kind.size(), 0)?;
            memory.verify(FIRST)?;
        } else {
            memory.fill(FIRST);
        }
        if kind == PteMappedThp {
            for access in [libc::PROT_READ, libc::PROT_READ | libc::PROT_WRITE] {
                memory.apply(libc::SYS_mprotect, 0..1, &[access as usize])?;
            }
        }
        Ok(memory)
    }

    pub fn file(&self) -> Result<&File> {
        let scratch = self.scratch.as_ref();
        scratch
            .map(|it| &it.file)
            .ok_or(Error::other("this memory has no file"))
    }

    /// Writes its file back, if it has one. Dirty buffers keep a folio from being split or freed.
    pub fn sync(&self) -> Result<()> {
        self.file().map_or(Ok(()), File::sync_all)
    }

    /// Returns another mapping of the same file.
    pub fn alias(&self, flags: i32) -> Result<Mapping> {
        Mapping::new(self.length, HUGE, flags, Some(self.file()?))
    }

    pub fn path(&self) -> &str {
        self.scratch.as_ref().map_or("", |it| &it.path)
    }

    /// Checks the file's data by `read()`.
    pub fn verify_file(&self, salt: u8) -> Result<()> {
        let copy = Mapping::private(self.length)?;
        copy.transfer(libc::SYS_pread64, self.file()?, 0..self.length, 0)?;
        copy.verify(salt)
    }

    /// Returns a range of a few pages inside the first large folio, which touches neither end.
    pub fn part(&self) -> std::ops::Range<usize> {
        2..(32 << 10) / PAGE
    }
}

impl Deref for Memory {
    type Target = Mapping;

    fn deref(&self) -> &Mapping {
        &self.mapping
    }
}

impl DerefMut for Memory {
    fn deref_mut(&mut self) -> &mut Mapping {
        &mut self.mapping
    }
}
