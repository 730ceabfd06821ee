// SPDX-License-Identifier: GPL-2.0

//! The `key=value` words of a run. The keys themselves are declared by those who use them.

use super::{check_encoding, choice, flag, is, lines, number, Fault, Vocabulary};
use core::ops::RangeInclusive;

const MAX_KEYS: usize = 48;
const MAX_CPU: u64 = 8191;

/// What may be written after a key's `=`, and the number that it is parsed to.
#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Number(u64, u64),
    Flag,
    /// The index of a name.
    Choice(&'static [&'static str]),
    /// Either `any`, which is parsed to 0, or a number up to this limit, which is parsed to that
    /// number plus 1.
    AnyOrUpTo(u64),
    /// A list of CPUs, which is parsed to its length. [`Request::cpus`] returns the CPUs.
    CpuList,
}

#[derive(Clone, Copy)]
pub(crate) struct Key {
    pub(crate) name: &'static str,
    pub(crate) help: &'static str,
    /// A default that is out of range stands for a value that depends on the machine.
    pub(crate) default: u64,
    pub(crate) kind: fn(&Vocabulary) -> Kind,
}

/// A list of keys without duplicates.
pub(crate) struct KeyList {
    keys: [Key; MAX_KEYS],
    names: [&'static str; MAX_KEYS],
    len: usize,
}

/// Compares two strings. Constant functions cannot use `==` for that.
const fn same(left: &str, right: &str) -> bool {
    let (left, right) = (left.as_bytes(), right.as_bytes());
    let mut at = 0;
    while at < left.len() && at < right.len() && left[at] == right[at] {
        at += 1;
    }
    at == left.len() && at == right.len()
}

impl KeyList {
    /// `keys` must not be empty.
    pub(crate) const fn new(keys: &[Key]) -> Self {
        let empty = Self {
            keys: [keys[0]; MAX_KEYS],
            names: [""; MAX_KEYS],
            len: 0,
        };
        empty.with(keys)
    }

    /// Appends the `keys` that are new. Call it in a constant, so that a name clash fails the
    /// build.
    pub(crate) const fn with(mut self, mut keys: &[Key]) -> Self {
        while let [key, rest @ ..] = keys {
            if let Some(index) = self.position(key.name) {
                assert!(
                    same(self.keys[index].help, key.help),
                    "two keys have one name"
                );
            } else {
                assert!(self.len < MAX_KEYS, "raise MAX_KEYS");
                (self.keys[self.len], self.names[self.len]) = (*key, key.name);
                self.len += 1;
            }
            keys = rest;
        }
        self
    }

    pub(crate) const fn position(&self, name: &str) -> Option<usize> {
        let mut index = 0;
        while index < self.len {
            if same(self.names[index], name) {
                return Some(index);
            }
            index += 1;
        }
        None
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Key> {
        self.keys.iter().take(self.len)
    }

    /// Whether `later` sets a key that `earlier` has set, and so asks for a run of its own.
    pub(crate) fn is_repeated(&self, earlier: &[u8], later: &[u8]) -> bool {
        let sets = |text, name| {
            lines(text).any(|words| {
                let mut pairs = words.clone().zip(words.skip(1));
                pairs.any(|(word, next)| next == b"=" && is(word, name))
            })
        };
        self.iter()
            .any(|key| sets(later, key.name) && sets(earlier, key.name))
    }
}

/// The keys that have been given a value.
pub(crate) struct Params {
    list: &'static KeyList,
    values: [Option<u64>; MAX_KEYS],
}

impl Params {
    pub(crate) fn given(&self, name: &str) -> Option<u64> {
        self.values[self.list.position(name)?]
    }

    pub(crate) fn set(&mut self, name: &str, value: u64) {
        if let Some(index) = self.list.position(name) {
            self.values[index] = Some(value);
        }
    }

    /// Every key with its value, or else its default.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (&'static Key, u64)> + '_ {
        let pairs = self.list.iter().zip(&self.values);
        pairs.map(|(key, value)| (key, value.unwrap_or(key.default)))
    }
}

/// A parsed text. Each value is in its range; [`crate::plan`] checks them against each other.
pub(crate) struct Request<'a> {
    pub(crate) params: Params,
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
    pub(crate) fn parse(
        text: &'a [u8],
        list: &'static KeyList,
        vocabulary: &Vocabulary,
    ) -> Result<Self, Fault<'a>> {
        check_encoding(text)?;
        let values = [None; MAX_KEYS];
        let mut request = Self {
            params: Params { list, values },
            cpus: b"",
        };
        for mut words in lines(text) {
            while let Some(word) = words.next() {
                let index = choice(word, "key", &list.names[..list.len])?;
                if request.params.values[index].is_some() {
                    return Err(Fault::other(word, "the key is given twice"));
                }
                let value = request.value(&list.keys[index], words.value(word)?, vocabulary)?;
                request.params.values[index] = Some(value);
            }
        }
        Ok(request)
    }

    fn value(
        &mut self,
        key: &Key,
        word: &'a [u8],
        vocabulary: &Vocabulary,
    ) -> Result<u64, Fault<'a>> {
        Ok(match (key.kind)(vocabulary) {
            Kind::Number(min, max) => number(word, key.name, min, max)?,
            Kind::Flag => flag(word, key.name)?.into(),
            Kind::Choice(names) => choice(word, key.name, names)? as u64,
            Kind::AnyOrUpTo(_) if is(word, "any") => 0,
            Kind::AnyOrUpTo(max) => number(word, key.name, 0, max)? + 1,
            Kind::CpuList if is(word, "all") => 0,
            Kind::CpuList => {
                let count = cpu_ranges(word).try_fold(0, |count, range| {
                    Some(count + range?.count() as u64).filter(|&count| count <= MAX_CPU + 1)
                });
                self.cpus = word;
                let cause = "cpus must be 'all' or a list of up to 8192 CPUs, such as 0,2,4-7";
                count.ok_or(Fault::other(word, cause))?
            }
        })
    }

    /// Returns the listed CPUs in the order given. An empty list stands for all CPUs.
    pub(crate) fn cpus(&self) -> impl Iterator<Item = u32> + '_ {
        cpu_ranges(self.cpus).flatten().flatten()
    }
}
