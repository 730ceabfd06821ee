// SPDX-License-Identifier: GPL-2.0

//! The `key=value` words of a run.

use super::{check_encoding, choice, flag, is, lines, number, Fault, Vocabulary};
use core::ops::{Index, IndexMut, RangeInclusive};

const MAX_THREADS: u64 = 4096;
const MAX_CPU: u64 = 8191;
const DAY_MS: u64 = 24 * 60 * 60 * 1000;

/// What a key's value is. Every value is kept as a number; a choice is its index.
#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Number(u64, u64),
    Flag,
    Choice(&'static [&'static str]),
    /// Kept as text in [`Request::cpus`]; the number says whether there is one.
    CpuList,
}

macro_rules! keys {
    (|$words:ident| $($key:ident $name:literal $default:literal $kind:expr, $help:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Key {
            $(#[doc = $help] $key,)*
        }

        impl Key {
            pub(crate) const ALL: &[Key] = &[$(Key::$key,)*];
            const NAMES: &[&str] = &[$($name,)*];

            pub(crate) const fn default(self) -> u64 {
                match self { $(Key::$key => $default,)* }
            }

            pub(crate) fn kind(self, $words: &Vocabulary) -> Kind {
                use Kind::*;
                match self { $(Key::$key => $kind,)* }
            }

            pub(crate) fn help(self) -> &'static str {
                match self { $(Key::$key => $help,)* }
            }
        }
    };
}

keys! { |words|
    Protocol "protocol" 0 Choice(words.protocols), "the refcount under test",
    Workload "workload" 0 Choice(words.workloads), "what the threads do",
    Threads "threads" 0 Number(1, MAX_THREADS), "kernel threads; by default one for each CPU",
    DurationMs "duration_ms" 1000 Number(1, DAY_MS), "length of the run",
    Folios "folios" 1 Number(1, 1 << 20), "folios; for each thread where they are private",
    Order "order" 0 Number(0, words.max_order.into()), "their order; the largest in churn",
    Seed "seed" 0 Number(0, u64::MAX), "seeds every choice and delay; 0 picks one",
    Check "check" 1 Flag, "check every operation; 0 is for timing",
    Guard "guard" 0 Flag, "a get reads first, and does not write to a dead page",
    Batch "batch" 1 Number(1, 1 << 18), "references that each get takes",
    Start "start" 1 Number(1, 0x7fff_ffff), "references that a folio has at rest",
    Drift "drift" 0 Flag, "dead words start one failed get short of the reset",
    Bug "bug" 0 Choice(words.bugs), "a bug to plant",
    Halt "halt" 0 Flag, "end at the first violation",
    DelayUs "delay_us" 0 Number(0, 10_000), "longest delay at a pause point; 0 for none",
    DelayEvery "delay_every" 8 Number(1, 1 << 20), "delay at one pause point in this many",
    YieldEvery "yield_every" 0 Number(0, 1 << 20), "yield at one in this many; 0 for never",
    IrqUs "irq_us" 0 Number(0, 1_000_000), "period of each thread's getter in interrupt context",
    ShuffleMs "shuffle_ms" 0 Number(0, DAY_MS), "move the threads between CPUs this often",
    StutterMs "stutter_ms" 0 Number(0, DAY_MS), "all threads run this long, then rest as long",
    Hang "hang" 0 Flag, "thread 0 hangs, to test the watchdog",
    WarmupMs "warmup_ms" 0 Number(0, DAY_MS), "run this long before counting",
    Latency "latency" 0 Flag, "sample the latency of single operations",
    Cpus "cpus" 0 CpuList, "CPUs that the threads take in turn, as in 0,2,4-7",
    Freezers "freezers" 1 Number(1, MAX_THREADS), "threads that freeze",
    GetWeight "get_weight" 8 Number(0, 1 << 20), "share of lookups",
    FreezeWeight "freeze_weight" 1 Number(0, 1 << 20), "share of freezes",
    ChurnWeight "churn_weight" 1 Number(0, 1 << 20), "share of removals and reuses",
    Rearm "rearm" 0 Choice(&["off", "frozen", "brink"]), "the word to store before each get",
    Fs "fs" 0 Choice(&["tmpfs", "ramfs", "cwd"]), "where the file is; cwd is the writer's directory",
    Pages "pages" 4096 Number(1, 1 << 24), "the file's size in pages",
    Migrate "migrate" 1 Flag, "migrate the file's folios, by compacting all memory",
    Via "via" 0 Choice(&["read", "lookup"]), "kernel_read() or filemap_get_folio()",
    Pattern "pattern" 0 Choice(&["same", "own", "sweep"]), "one page for all, one each, or all in turn; the default is sweep except in read",
    WriteEvery "write_every" 8 Number(0, 1 << 20), "change something once in this many operations; 0 for never",
    Lock "lock" 0 Choice(&["rust", "kernel"]), "the module's lock, or the kernel's rw_semaphore or folio_lock()",
}

impl Key {
    pub(crate) fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}

/// A value for every key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Params([u64; Key::ALL.len()]);

impl Index<Key> for Params {
    type Output = u64;

    #[inline(always)]
    fn index(&self, key: Key) -> &u64 {
        &self.0[key as usize]
    }
}

impl IndexMut<Key> for Params {
    fn index_mut(&mut self, key: Key) -> &mut u64 {
        &mut self.0[key as usize]
    }
}

impl Params {
    #[inline(always)]
    pub(crate) fn on(&self, key: Key) -> bool {
        self[key] != 0
    }

    pub(crate) fn is_default(&self, key: Key) -> bool {
        self[key] == key.default()
    }
}

/// A parsed text. Each value is in its range; [`crate::plan`] checks them against each other.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Request<'a> {
    pub(crate) params: Params,
    given: [bool; Key::ALL.len()],
    cpus: &'a [u8],
}

fn cpu_range(item: &[u8]) -> Option<RangeInclusive<u32>> {
    let mut ends = item.splitn(2, |&byte| byte == b'-');
    let cpu = |word| number(word, "", 0, MAX_CPU).ok().map(|cpu| cpu as u32);
    let first = cpu(ends.next()?)?;
    let last = ends.next().map_or(Some(first), cpu)?;
    (first <= last).then_some(first..=last)
}

fn cpu_ranges(list: &[u8]) -> impl Iterator<Item = Option<RangeInclusive<u32>>> + '_ {
    list.split(|&byte| byte == b',').map(cpu_range)
}

impl<'a> Request<'a> {
    pub(crate) fn parse(text: &'a [u8], vocabulary: &Vocabulary) -> Result<Self, Fault<'a>> {
        check_encoding(text)?;
        let mut request = Self {
            params: Params(core::array::from_fn(|index| Key::ALL[index].default())),
            given: [false; Key::ALL.len()],
            cpus: b"",
        };
        for mut words in lines(text) {
            while let Some(word) = words.next() {
                let key = Key::ALL[choice(word, "key", Key::NAMES)?];
                if core::mem::replace(&mut request.given[key as usize], true) {
                    return Err(Fault::other(word, "the key is given twice"));
                }
                request.set(key, words.value(word)?, vocabulary)?;
            }
        }
        Ok(request)
    }

    fn set(&mut self, key: Key, value: &'a [u8], vocabulary: &Vocabulary) -> Result<(), Fault<'a>> {
        self.params[key] = match key.kind(vocabulary) {
            Kind::Number(min, max) => number(value, key.name(), min, max)?,
            Kind::Flag => flag(value, key.name())?.into(),
            Kind::Choice(names) => choice(value, key.name(), names)? as u64,
            Kind::CpuList if is(value, "all") => 0,
            Kind::CpuList => {
                let count = cpu_ranges(value).try_fold(0, |count, range| {
                    Some(count + range?.count() as u64).filter(|&count| count <= MAX_CPU + 1)
                });
                self.cpus = value;
                let cause = "cpus must be 'all' or a list of up to 8192, such as 0,2,4-7";
                count.ok_or(Fault::other(value, cause))?
            }
        };
        Ok(())
    }

    pub(crate) fn gives(&self, key: Key) -> bool {
        self.given[key as usize]
    }

    /// The CPUs named, in order. None stands for all.
    pub(crate) fn cpus(&self) -> impl Iterator<Item = u32> + '_ {
        cpu_ranges(self.cpus).flatten().flatten()
    }
}

/// Whether `later` sets a key that `earlier` has set, and so asks for a run of its own.
pub(crate) fn repeats_a_key(earlier: &[u8], later: &[u8]) -> bool {
    let sets = |text, name| {
        lines(text).any(|words| {
            let mut pairs = words.clone().zip(words.skip(1));
            pairs.any(|(word, next)| next == b"=" && is(word, name))
        })
    };
    Key::NAMES
        .iter()
        .any(|name| sets(later, name) && sets(earlier, name))
}
