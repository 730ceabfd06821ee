// SPDX-License-Identifier: GPL-2.0

//! The tree's C as `c/harness.c` sets it up: its memory, and the channel to its hooks.

use super::coroutine::{self, Stacks};
use crate::{checker::race::OTHERS, loader::SharedObject, subject::Site};
use std::{ops::Range, ptr};

/// The number of CPUs: one for each actor, and one for the holders that are not actors.
pub(super) const CPUS: usize = OTHERS + 1;
/// The number of source lines that the C may run between two hooks before it counts as hung.
const FUEL: i64 = 20_000_000;

/// `struct storm_channel` in `c/hooks.c`.
#[derive(Clone, Copy)]
#[repr(C)]
struct Channel {
    event: u64,
    address: usize,
    size: usize,
    value: u64,
    line: u64,
    fuel: i64,
    cpu: u64,
    mode: u64,
    leave: usize,
    function: usize,
    arguments: Arguments,
}

pub(super) type Arguments = [u64; 6];

// `enum storm_mode` in `c/hooks.h`
pub(super) const MASKED: u64 = 1;
pub(super) const ASIDE: u64 = 2;
pub(super) const SOFTIRQ: u64 = 4;
pub(super) const HARDIRQ: u64 = 8;

/// One call of a hook: an `enum storm_event` from `c/include/storm.h`, and its arguments.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Hook {
    pub(super) event: u64,
    pub(super) address: usize,
    pub(super) size: usize,
    pub(super) value: u64,
}

/// The state of a call at a hook, apart from its stack.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct Context {
    /// The actor whose stack the call runs on.
    pub(super) actor: usize,
    /// The CPU that the call runs on. An interrupt uses the CPU of the actor that it interrupts.
    pub(super) cpu: usize,
    /// The state of that CPU, as the hooks keep it.
    pub(super) mode: u64,
    /// The order that the caller takes the page to have.
    pub(super) order: u32,
    /// The number of debug assertions that the call is inside.
    pub(super) debug: u32,
    /// The ordering of the call's next access that is not a plain one.
    pub(super) next_order: u64,
}

impl Context {
    pub(super) fn new(actor: usize, cpu: usize, mode: u64, order: u32) -> Self {
        Self {
            actor,
            cpu,
            mode,
            order,
            ..Self::default()
        }
    }
}

/// The kind of memory that an address points to.
pub(super) enum Region {
    OwnStack,
    OtherStack,
    /// The `struct page`s.
    Memmap,
    Data,
    Missing(usize),
    Wild,
}

pub(super) struct Harness {
    object: SharedObject,
    channel: *mut Channel,
    pub(super) stacks: Stacks,
    data: Vec<Range<usize>>,
    pub(super) memmap: Range<usize>,
    pub(super) sizeof_page: usize,
    /// The memory in which the harness keeps the page, its lists and their locks. The first range
    /// holds the page itself.
    pub(super) fixtures: Vec<Range<usize>>,
    pub(super) per_cpu_offsets: [usize; CPUS],
}

/// A `dl_iterate_phdr()` callback that collects the segments of the object which contains the
/// address `wanted.0`.
extern "C" fn segments(info: *mut libc::dl_phdr_info, _: usize, wanted: *mut libc::c_void) -> i32 {
    // SAFETY: `dl_iterate_phdr()` passes a valid `info`, and the pair that `load` gave it.
    let (info, (address, found)) =
        unsafe { (&*info, &mut *wanted.cast::<(usize, Vec<Range<usize>>)>()) };
    // SAFETY: `dlpi_phdr` points to `dlpi_phnum` program headers.
    let headers = unsafe { std::slice::from_raw_parts(info.dlpi_phdr, info.dlpi_phnum.into()) };
    let loaded = headers.iter().filter(|it| it.p_type == libc::PT_LOAD);
    let starts = loaded.map(|it| ((info.dlpi_addr + it.p_vaddr) as usize, it.p_memsz as usize));
    *found = starts.map(|(start, size)| start..start + size).collect();
    found.iter().any(|range| range.contains(address)).into()
}

impl Harness {
    pub(super) fn load(path: &str) -> Result<Self, String> {
        let object = SharedObject::open(path).map_err(|error| error.to_string())?;
        let mut harness = Self {
            object,
            channel: ptr::null_mut(),
            stacks: Stacks::new(CPUS)?,
            data: Vec::new(),
            memmap: 0..0,
            sizeof_page: 0,
            fixtures: Vec::new(),
            per_cpu_offsets: [0; CPUS],
        };
        harness.channel = harness.symbol("storm_channel")? as *mut Channel;
        let mut wanted = (harness.channel as usize, Vec::new());
        // SAFETY: `segments` expects a pair of this type, and `wanted` outlives the call.
        unsafe { libc::dl_iterate_phdr(Some(segments), (&raw mut wanted).cast()) };
        harness.data = wanted.1;
        Ok(harness)
    }

    pub(super) fn symbol(&self, name: &str) -> Result<usize, String> {
        self.object.symbol(name).map_err(|error| error.to_string())
    }

    pub(super) fn boot_functions(&self) -> Vec<usize> {
        self.object.boot_functions()
    }

    /// Allocates `size` bytes for the C's copies of its per-CPU variables.
    pub(super) fn allocate(&mut self, size: usize) -> Result<usize, String> {
        let first = self.data.first().ok_or("the object has no segments")?;
        // The copy of a per-CPU variable that was not linked lies up to `span` bytes further on.
        // Reserve that range, so that such an address is not mistaken for other memory.
        let span = self.object.missing().end - first.start;
        let address = coroutine::map(size + span)?;
        self.data.push(address..address + size);
        Ok(address)
    }

    pub(super) fn region(&self, cpu: usize, address: usize, size: usize) -> Region {
        let holds = |range: &Range<usize>| range.contains(&address) && size <= range.end - address;
        if holds(&self.stacks.of(cpu)) {
            Region::OwnStack
        } else if holds(&self.memmap) {
            Region::Memmap
        } else if let Some(symbol) = self.object.missing_symbol(address, &[]) {
            Region::Missing(symbol)
        } else if self.data.iter().any(holds) {
            Region::Data
        } else if holds(&self.stacks.all()) {
            Region::OtherStack
        } else {
            // The copy of a per-CPU variable that was not linked lies outside all those regions.
            let symbol = self.object.missing_symbol(address, &self.per_cpu_offsets);
            symbol.map_or(Region::Wild, Region::Missing)
        }
    }

    fn is_data(&self, address: usize, size: usize) -> bool {
        matches!(self.region(0, address, size), Region::Data | Region::Memmap)
    }

    pub(super) fn bytes(&self, address: usize, size: usize) -> Vec<u8> {
        assert!(self.is_data(address, size));
        // SAFETY: The range is in the C's memory, which is mapped, and the C is not running.
        unsafe { std::slice::from_raw_parts(address as *const u8, size) }.to_vec()
    }

    pub(super) fn peek(&self, address: usize) -> u32 {
        assert!(self.is_data(address, 1) && address % 4 == 0);
        // SAFETY: As in `bytes`. An aligned word does not cross into another page.
        unsafe { ptr::read_volatile(address as *const u32) }
    }

    /// Stores `value` at `address`. Use this only on memory that the C itself writes to.
    pub(super) fn poke(&mut self, address: usize, value: u32) {
        if self.peek(address) != value {
            // SAFETY: As in `peek`. The C has changed this word, so it is writable.
            unsafe { ptr::write_volatile(address as *mut u32, value) };
        }
    }

    fn channel(&mut self) -> &mut Channel {
        // SAFETY: The hooks define the channel with this layout, and do not run while it is
        // borrowed.
        unsafe { &mut *self.channel }
    }

    /// Makes [`Self::resume`] continue from a saved `stack`.
    ///
    /// A stack that has not begun calls the function in `call`, with the arguments given there.
    pub(super) fn prepare(
        &mut self,
        context: Context,
        stack: &[usize],
        call: (usize, Arguments),
        site: Site,
    ) {
        self.stacks.restore(context.actor, stack);
        let channel = self.channel();
        (channel.function, channel.arguments) = call;
        (channel.cpu, channel.mode) = (context.cpu as u64, context.mode);
        channel.line = site.map_or(0, |site| u64::from(site) + 1);
        channel.leave = coroutine::storm_leave as *const () as usize;
    }

    /// Returns the state of the CPU that the C runs on.
    pub(super) fn mode(&mut self) -> u64 {
        self.channel().mode
    }

    /// Returns the source line that the C has reached.
    pub(super) fn site(&mut self) -> Site {
        (self.channel().line as u32).checked_sub(1)
    }

    /// Runs the C to its next hook, or fails with the address at which it faulted.
    ///
    /// # Safety
    ///
    /// [`Self::prepare`] must have been called, and the C must not have returned or faulted since.
    /// If its last hook announced an access, that access must not be to [`Region::Wild`].
    pub(super) unsafe fn resume(&mut self) -> Result<Hook, usize> {
        self.channel().fuel = FUEL;
        // SAFETY: By the safety requirements. Every access of the C is announced before it is made.
        unsafe { coroutine::resume() }?;
        let Channel {
            event,
            address,
            size,
            value,
            ..
        } = *self.channel();
        Ok(Hook {
            event,
            address,
            size,
            value,
        })
    }
}
