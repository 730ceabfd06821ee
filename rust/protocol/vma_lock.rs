// SPDX-License-Identifier: GPL-2.0

//! The per-VMA lock: a refcount as a reader-writer lock. It follows Linux's `mm/mmap_lock.c`.
//!
//! ```text
//! 0                        detached: the object may be recycled
//! 1                        attached
//! 2 - LIMIT                attached, with readers
//! WRITER + any of those    the writer waits for the readers to leave, and no new one enters
//! ```
//!
//! Readers only ever try. There is one writer at a time, which holds its owner's mmap lock. It
//! keeps the flag just long enough to copy the owner's sequence number into the object. From then
//! on equal numbers mean "write-locked", so one increment unlocks all of an owner's objects.
//!
//! A reader's pointer may be stale, so it can find itself holding another owner's object. That
//! owner may be waiting for it, and may be freed as soon as it has left:
//!
//! ```text
//! reader                              the other owner's exit
//! enter
//!                                     add WRITER
//! leave
//!                                     finds no reader, so does not sleep; frees the owner
//! wake the writer, through the owner
//! ```
//!
//! That was CVE-2025-38554. The reader pins the owner before it leaves.
//!
//! An owner's number is odd in a write section, and comes round again after 2^31 of them. An object
//! that has not been locked since would then look locked, and the writer would not wait for its
//! readers. Linux 7.3 has that bug. Here the wrap first sets the owner's objects to [`UNLOCKED`].

use super::{Order, Word};

pub(crate) const WRITER: u32 = 1 << 30;
pub(crate) const LIMIT: u32 = WRITER - 1;

/// An object's sequence number that no owner ever has.
pub(crate) const UNLOCKED: u32 = u32::MAX;
/// An owner's sequence number after the last write section before the wrap.
pub(crate) const LAST_SEQ: u32 = UNLOCKED - 1;

/// What lockdep must be told.
#[derive(Clone, Copy)]
pub(crate) enum Lockdep {
    /// As a trylock: a reader never waits, so it closes no cycle.
    TriedRead,
    Write,
    Release,
}

/// Why a reader did not get the lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refused {
    Writer,
    Limit,
    Detached,
    OtherOwner,
}

/// The objects and their owners.
pub(crate) trait World {
    type Vma: Copy;
    type Mm: Copy + PartialEq;

    fn refcnt(&self, vma: Self::Vma) -> impl Word;
    fn vma_seq(&self, vma: Self::Vma) -> impl Word;
    fn mm_seq(&self, mm: Self::Mm) -> impl Word;
    /// Returns the object's owner, which changes only while the object is detached.
    fn owner(&self, vma: Self::Vma) -> Self::Mm;
    /// Whether `visit` accepts each object of `mm`. The caller holds its mmap lock.
    fn all_vmas(&self, mm: Self::Mm, visit: impl FnMut(Self::Vma) -> bool) -> bool;
    /// Keeps `mm` from being freed during `section`.
    fn pinned(&self, mm: Self::Mm, section: impl FnOnce());
    /// Sleeps until `drained`, which it calls after a full barrier. Fails if it is killed.
    fn wait(&self, vma: Self::Vma, drained: impl Fn() -> bool) -> bool;
    /// Wakes the writer of `mm` if, after a full barrier, there is one.
    fn wake(&self, mm: Self::Mm);
    fn annotate(&self, _vma: Self::Vma, _event: Lockdep) {}
}

/// Whether `vma` is write-locked, given that `mm` owns it.
#[inline(always)]
pub(crate) fn is_write_locked<W: World>(world: &W, vma: W::Vma, mm: W::Mm, order: Order) -> bool {
    world.vma_seq(vma).load(Order::Relaxed) == world.mm_seq(mm).load(order)
}

#[inline(always)]
fn enter(refcnt: &impl Word) -> Result<(), Refused> {
    let mut seen = refcnt.load(Order::Relaxed);
    loop {
        match seen {
            0 => return Err(Refused::Detached),
            1..LIMIT => {}
            WRITER.. => return Err(Refused::Writer),
            LIMIT => return Err(Refused::Limit),
        }
        match refcnt.cmpxchg(seen, seen.wrapping_add(1), Order::Acquire) {
            Ok(()) => return Ok(()),
            Err(found) => seen = found,
        }
    }
}

/// Tries to read-lock `vma`, which `mm` owned not long ago. The caller keeps `mm` alive.
#[inline(always)]
pub(crate) fn try_read<W: World>(world: &W, vma: W::Vma, mm: W::Mm) -> Result<(), Refused> {
    // This check is only a hint, which avoids a write to the refcount.
    if is_write_locked(world, vma, mm, Order::Relaxed) {
        return Err(Refused::Writer);
    }
    enter(&world.refcnt(vma))?;
    world.annotate(vma, Lockdep::TriedRead);

    let owner = world.owner(vma);
    if owner != mm {
        world.pinned(owner, || end_read(world, vma));
        return Err(Refused::OtherOwner);
    }
    // Pairs with the release in `end_write_all`.
    if is_write_locked(world, vma, mm, Order::Acquire) {
        end_read(world, vma);
        return Err(Refused::Writer);
    }
    Ok(())
}

#[inline(always)]
pub(crate) fn end_read<W: World>(world: &W, vma: W::Vma) {
    // The object may be recycled as soon as we have left.
    let owner = world.owner(vma);
    world.annotate(vma, Lockdep::Release);
    let left = world.refcnt(vma).fetch_sub(1, Order::Release);
    if (WRITER..=WRITER + 1).contains(&left.wrapping_sub(1)) {
        world.wake(owner);
    }
}

fn raise_flag(refcnt: &impl Word) -> bool {
    let mut seen = refcnt.load(Order::Relaxed);
    while seen != 0 {
        match refcnt.cmpxchg(seen, seen.wrapping_add(WRITER), Order::Relaxed) {
            Ok(()) => return true,
            Err(found) => seen = found,
        }
    }
    false
}

/// Runs `section` once only `rest` references remain. Fails if the wait is killed.
fn without_readers<W: World>(world: &W, vma: W::Vma, rest: u32, section: impl FnOnce()) -> bool {
    let refcnt = world.refcnt(vma);
    if !raise_flag(&refcnt) {
        // Detached, and only the writer attaches.
        section();
        return true;
    }
    world.annotate(vma, Lockdep::Write);
    // Relaxed, as upstream: a control dependency orders what readers read before what we write.
    let drained = world.wait(vma, || refcnt.load(Order::Relaxed) == WRITER + rest);
    if drained {
        section();
    }
    refcnt.fetch_sub(WRITER, Order::Release);
    world.annotate(vma, Lockdep::Release);
    drained
}

/// Forgets when `vma` was last write-locked. Fails if the wait is killed.
///
/// No reader may hold the lock. Such a reader could mistake this store for the end of the last
/// write section, without having acquired what was written there.
fn forget<W: World>(world: &W, vma: W::Vma) -> bool {
    let clear = || world.vma_seq(vma).store(UNLOCKED, Order::Relaxed);
    without_readers(world, vma, 1, clear)
}

/// Opens a write section. The caller has just taken the mmap lock of `mm`.
///
/// Fails, and opens none, if a wait is killed.
#[must_use]
pub(crate) fn begin_write_all<W: World>(world: &W, mm: W::Mm) -> bool {
    let seq = world.mm_seq(mm);
    let mut now = seq.load(Order::Relaxed);
    if now == LAST_SEQ {
        if !world.all_vmas(mm, |vma| forget(world, vma)) {
            return false;
        }
        now = 0;
    }
    seq.store(now + 1, Order::Relaxed);
    true
}

/// Unlocks everything that was write-locked in this section.
pub(crate) fn end_write_all<W: World>(world: &W, mm: W::Mm) {
    let seq = world.mm_seq(mm);
    seq.store(seq.load(Order::Relaxed) + 1, Order::Release);
}

/// Hands the lock over to the sequence number. No reader may be inside.
pub(crate) fn stamp<W: World>(world: &W, vma: W::Vma, mm: W::Mm) {
    let seq = world.mm_seq(mm).load(Order::Relaxed);
    world.vma_seq(vma).store(seq, Order::Relaxed);
}

/// Write-locks `vma` until [`end_write_all`]. Fails if the wait is killed.
pub(crate) fn start_write<W: World>(world: &W, vma: W::Vma, mm: W::Mm) -> bool {
    is_write_locked(world, vma, mm, Order::Relaxed)
        || without_readers(world, vma, 1, || stamp(world, vma, mm))
}

/// Publishes a detached object, which is write-locked and has its new owner.
pub(crate) fn attach<W: World>(world: &W, vma: W::Vma) {
    world.refcnt(vma).store(1, Order::Release);
}

/// Detaches a write-locked object, and waits for readers that have yet to find that out.
///
/// Fails if the wait is killed, and then the object must not be recycled.
pub(crate) fn detach<W: World>(world: &W, vma: W::Vma) -> bool {
    world.refcnt(vma).fetch_sub(1, Order::Release) == 1 || without_readers(world, vma, 0, || ())
}
