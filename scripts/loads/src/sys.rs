// SPDX-License-Identifier: GPL-2.0

//! The system calls that `std` lacks. The program has one thread, so it may fork anywhere.

use std::{
    ffi::CString,
    fs::{self, File},
    io::{self, Error, Result},
    os::fd::{AsRawFd, FromRawFd},
    panic::{self, AssertUnwindSafe},
};

pub fn checked(status: impl Into<i64>) -> Result<usize> {
    usize::try_from(status.into()).map_err(|_| Error::last_os_error())
}

/// Makes a system call that takes only numbers, or that changes only what a load has mapped.
///
/// # Safety
///
/// The call must not write to, or unmap, memory that Rust refers to, except through a pointer
/// among the `arguments` that is valid for it.
pub unsafe fn call(number: libc::c_long, arguments: &[usize]) -> Result<usize> {
    let at = |index: usize| arguments.get(index).copied().unwrap_or(0);
    // SAFETY: By the safety requirements.
    checked(unsafe { libc::syscall(number, at(0), at(1), at(2), at(3), at(4), at(5)) })
}

/// Makes a system call on `file` whose other arguments are all numbers.
pub fn on_file(number: libc::c_long, file: &File, numbers: &[usize]) -> Result<usize> {
    assert!([
        libc::SYS_fallocate,
        libc::SYS_fadvise64,
        libc::SYS_lseek,
        libc::SYS_fcntl
    ]
    .contains(&number));
    // SAFETY: With the commands that the loads use, these calls take no pointer.
    unsafe { call(number, &[&[fd(file)], numbers].concat()) }
}

pub fn fd(file: &File) -> usize {
    file.as_raw_fd() as usize
}

pub fn punch(file: &File, offset: usize, length: usize) -> Result<()> {
    let mode = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
    on_file(libc::SYS_fallocate, file, &[mode as usize, offset, length]).map(drop)
}

pub fn fadvise(file: &File, advice: libc::c_int) -> Result<()> {
    on_file(libc::SYS_fadvise64, file, &[0, 0, advice as usize]).map(drop)
}

/// Makes an ioctl whose argument is a structure of 64-bit fields.
///
/// Any address in the structure must point into a `Mapping`.
pub fn ioctl(file: &File, request: u32, words: &mut [usize]) -> Result<usize> {
    assert!((request as usize >> 16 & 0x3fff) <= size_of_val(words));
    let arguments = [fd(file), request as usize, words.as_mut_ptr() as usize];
    // SAFETY: `words` has the size that the request encodes, and Rust refers to no mapping.
    unsafe { call(libc::SYS_ioctl, &arguments) }
}

/// Makes a system call that takes flags and returns a new file.
pub fn new_file(number: libc::c_long, flags: usize) -> Result<File> {
    let arguments = match number {
        libc::SYS_memfd_create => [c"load".as_ptr() as usize, flags],
        libc::SYS_memfd_secret | libc::SYS_userfaultfd => [flags, 0],
        _ => unreachable!("system call {number} makes no file"),
    };
    // SAFETY: These calls only read their arguments, and nobody else owns the new descriptor.
    unsafe { Ok(File::from_raw_fd(call(number, &arguments)? as i32)) }
}

/// Returns the read end and the write end of a new pipe, which has room for a whole huge page.
pub fn pipe() -> Result<(File, File)> {
    let mut ends = [0; 2];
    // SAFETY: `ends` has room for two descriptors, which nobody else then owns.
    let (from, to) = unsafe {
        checked(libc::pipe(ends.as_mut_ptr()))?;
        (File::from_raw_fd(ends[0]), File::from_raw_fd(ends[1]))
    };
    on_file(
        libc::SYS_fcntl,
        &to,
        &[libc::F_SETPIPE_SZ as usize, 2 << 20],
    )?;
    Ok((from, to))
}

/// Moves up to `length` bytes from the start of a file into a pipe, by reference.
pub fn splice(file: &File, pipe: &File, length: usize) -> Result<usize> {
    let mut offset = 0_i64;
    let arguments = [fd(file), &raw mut offset as usize, fd(pipe), 0, length];
    // SAFETY: `offset` is valid for writes.
    unsafe { call(libc::SYS_splice, &arguments) }
}

pub fn mount(source: &str, path: &str, kind: &str, options: &str) -> Result<()> {
    fs::create_dir_all(path)?;
    let words = [source, path, kind, options].map(|it| CString::new(it).unwrap_or_default());
    let [source, path, kind, options] = words.each_ref().map(|it| it.as_ptr());
    // SAFETY: All four are C strings.
    checked(unsafe { libc::mount(source, path, kind, 0, options.cast()) }).map(drop)
}

/// Turns swapping to `device` on with a `priority`, or off if that is `None`.
pub fn swap(device: &str, priority: Option<usize>) -> Result<()> {
    const SWAP_FLAG_PREFER: usize = 0x8000;

    let device = CString::new(device)?;
    let (number, flags) = match priority {
        Some(it) => (libc::SYS_swapon, SWAP_FLAG_PREFER | it),
        None => (libc::SYS_swapoff, 0),
    };
    // SAFETY: The call only reads the C string.
    unsafe { call(number, &[device.as_ptr() as usize, flags]) }.map(drop)
}

/// Kills this process after `seconds`. A later call replaces the time, and 0 cancels it.
pub fn alarm(seconds: u32) {
    // SAFETY: No preconditions.
    unsafe { libc::alarm(seconds) };
}

/// Exits without running destructors, which in a child would remove its parent's files.
pub fn exit(status: u8) -> ! {
    // SAFETY: No preconditions.
    unsafe { libc::_exit(status.into()) }
}

pub enum End {
    Exited(u8),
    Killed(i32),
}

/// A child process, which is killed on drop.
pub struct Child(libc::pid_t);

/// Runs `work` in a new process, whose exit status is the result of `work`.
pub fn fork(work: impl FnOnce() -> u8) -> Result<Child> {
    // SAFETY: With no other thread, the child inherits no lock that is held.
    let pid = checked(unsafe { libc::fork() })?;
    if pid == 0 {
        // SAFETY: This option takes a number and touches no memory.
        unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL) };
        let status = panic::catch_unwind(AssertUnwindSafe(work)).unwrap_or(u8::MAX);
        let _ = io::Write::flush(&mut io::stdout());
        exit(status)
    }
    Ok(Child(pid as libc::pid_t))
}

impl Child {
    pub fn wait(self) -> Result<End> {
        let (pid, mut status) = (self.0, 0);
        std::mem::forget(self);
        // SAFETY: `status` is valid for writes.
        checked(unsafe { libc::waitpid(pid, &mut status, 0) })?;
        Ok(match libc::WIFEXITED(status) {
            true => End::Exited(libc::WEXITSTATUS(status) as u8),
            false => End::Killed(libc::WTERMSIG(status)),
        })
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        // SAFETY: The process is our child, and has not been waited for.
        unsafe { libc::kill(self.0, libc::SIGKILL) };
        let _ = Self(self.0).wait();
    }
}
