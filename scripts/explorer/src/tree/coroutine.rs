// SPDX-License-Identifier: GPL-2.0

//! Runs the tree's C on a stack of its own, which can be saved and put back.
//!
//! A search resumes a coroutine many times from the same point, which coroutine libraries do not
//! allow. It is safe here because only C runs on these stacks, and the hooks see all the state that
//! the C keeps elsewhere.

use std::{
    arch::global_asm,
    ops::Range,
    ptr,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

const STACK: usize = 256 << 10;
/// The size of the inaccessible region below each stack, which makes an overflow fault.
const GUARD: usize = 64 << 10;
/// The number of bytes that are zeroed below a restored stack. Stale data there would end up in the
/// padding of later frames, and make equal states look different.
const WIPED: usize = 2048;
/// The number of callee-saved registers.
const SAVED: usize = 6;

static HOST_SP: AtomicUsize = AtomicUsize::new(0);
static GUEST_SP: AtomicUsize = AtomicUsize::new(0);
/// One more than the address of the instruction that faulted, or 0.
static FAULT: AtomicUsize = AtomicUsize::new(0);

global_asm!(
    ".globl storm_enter, storm_leave, storm_resume",
    "storm_enter:",
    "lea rdi, [rip + {host}]",
    "mov rsi, [rip + {guest}]",
    "jmp 2f",
    "storm_leave:",
    "lea rdi, [rip + {guest}]",
    "mov rsi, [rip + {host}]",
    "2:",
    "push rbp; push rbx; push r12; push r13; push r14; push r15",
    "mov [rdi], rsp",
    "mov rsp, rsi",
    "storm_resume:",
    "pop r15; pop r14; pop r13; pop r12; pop rbx; pop rbp",
    // C pushes scratch registers to align its stack, so clear them to keep saved stacks comparable.
    "xor eax, eax; xor ecx, ecx; xor edx, edx; xor esi, esi; xor edi, edi",
    "xor r8d, r8d; xor r9d, r9d; xor r10d, r10d; xor r11d, r11d",
    "ret",
    host = sym HOST_SP,
    guest = sym GUEST_SP,
);

extern "C" {
    fn storm_enter();
    /// Switches back to the explorer. The hooks call this.
    pub(super) fn storm_leave();
    fn storm_resume();
}

/// Turns a fault in the tree's code into a return from [`resume`].
extern "C" fn on_fault(signal: i32, _info: *mut libc::siginfo_t, context: *mut libc::c_void) {
    let host = HOST_SP.load(Relaxed);
    if host == 0 {
        // SAFETY: `signal()` is async-signal-safe. The fault is in the explorer itself, and recurs
        // with the default action when this handler returns.
        unsafe { libc::signal(signal, libc::SIG_DFL) };
        return;
    }
    // SAFETY: With `SA_SIGINFO` the third argument is the interrupted context, for us to change.
    let registers = unsafe { &mut (*context.cast::<libc::ucontext_t>()).uc_mcontext.gregs };
    FAULT.store(registers[libc::REG_RIP as usize] as usize + 1, Relaxed);
    registers[libc::REG_RSP as usize] = host as i64;
    registers[libc::REG_RIP as usize] = storm_resume as *const () as i64;
}

/// Maps zeroed memory that lasts as long as the process.
pub(super) fn map(size: usize) -> Result<usize, String> {
    let (access, flags) = (
        libc::PROT_READ | libc::PROT_WRITE,
        libc::MAP_PRIVATE | libc::MAP_ANONYMOUS,
    );
    // SAFETY: A new anonymous mapping overlaps nothing.
    match unsafe { libc::mmap(ptr::null_mut(), size, access, flags, -1, 0) } {
        libc::MAP_FAILED => Err(format!("mmap: {}", std::io::Error::last_os_error())),
        address => Ok(address as usize),
    }
}

/// A stack for each CPU.
pub(super) struct Stacks {
    base: usize,
    cpus: usize,
}

impl Stacks {
    /// Maps the stacks and installs the fault handler. Call this once, on the thread that will use
    /// the stacks.
    pub(super) fn new(cpus: usize) -> Result<Self, String> {
        let base = map((cpus + 1) * STACK)?;
        let for_signals = libc::stack_t {
            ss_sp: (base + cpus * STACK) as *mut _,
            ss_flags: 0,
            ss_size: STACK,
        };
        // SAFETY: Every address is inside the new mapping. All zeroes are a valid `sigaction`, and
        // `on_fault` has the signature that `SA_SIGINFO` asks for.
        unsafe {
            for cpu in 0..cpus {
                libc::mprotect((base + cpu * STACK) as *mut _, GUARD, libc::PROT_NONE);
            }
            libc::sigaltstack(&for_signals, ptr::null_mut());
            let mut action: libc::sigaction = std::mem::zeroed();
            action.sa_sigaction = on_fault as *const () as usize;
            action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
            for signal in [
                libc::SIGSEGV,
                libc::SIGBUS,
                libc::SIGILL,
                libc::SIGFPE,
                libc::SIGTRAP,
            ] {
                libc::sigaction(signal, &action, ptr::null_mut());
            }
        }
        Ok(Self { base, cpus })
    }

    pub(super) fn all(&self) -> Range<usize> {
        self.base..self.base + self.cpus * STACK
    }

    pub(super) fn of(&self, cpu: usize) -> Range<usize> {
        assert!(cpu < self.cpus);
        self.base + cpu * STACK + GUARD..self.base + (cpu + 1) * STACK
    }

    /// Builds a saved stack that calls `entry`, which must not return.
    pub(super) fn calling(entry: usize) -> Vec<usize> {
        [&[0; SAVED][..], &[entry, 0]].concat()
    }

    /// Returns a copy of the stack of the code that has just left `cpu`.
    pub(super) fn save(&self, cpu: usize) -> Vec<usize> {
        let (sp, stack) = (GUEST_SP.load(Relaxed), self.of(cpu));
        assert!(stack.contains(&sp));
        // SAFETY: The range is inside the stack, which is mapped and aligned, and nothing runs on
        // it now.
        unsafe { std::slice::from_raw_parts(sp as *const usize, (stack.end - sp) / 8) }.to_vec()
    }

    /// Restores the stack `saved`, so that [`resume`] continues from it.
    pub(super) fn restore(&mut self, cpu: usize, saved: &[usize]) {
        let stack = self.of(cpu);
        let sp = stack.end - size_of_val(saved);
        assert!(stack.contains(&sp));
        let wiped = WIPED.min(sp - stack.start);
        // SAFETY: Both ranges are inside the stack, on which nothing runs now.
        unsafe {
            ptr::write_bytes((sp - wiped) as *mut u8, 0, wiped);
            ptr::copy_nonoverlapping(saved.as_ptr(), sp as *mut usize, saved.len());
        }
        GUEST_SP.store(sp, Relaxed);
    }
}

/// Runs the C until it calls [`storm_leave`], or fails with the address at which it faulted.
///
/// # Safety
///
/// A stack must have been restored, and its code must not have faulted since. That code must not
/// write to memory that Rust owns.
pub(super) unsafe fn resume() -> Result<(), usize> {
    // SAFETY: By the safety requirements. It returns with the saved registers as they were.
    unsafe { storm_enter() };
    HOST_SP.store(0, Relaxed);
    FAULT.swap(0, Relaxed).checked_sub(1).map_or(Ok(()), Err)
}
