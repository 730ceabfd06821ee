// SPDX-License-Identifier: GPL-2.0

//! What a path knows about one value.
//!
//! Pointers are treated as numbers. NULL is 0, an error pointer is its errno, and a pointer to
//! memory is large and positive.

use crate::ir::Relation;
use smallvec::{smallvec, SmallVec};

const MAX_ERRNO: i64 = 4095;
/// The most ranges that are kept. Any further ranges are merged into the last.
const MOST_RANGES: usize = 8;

type Ranges = SmallVec<[(i64, i64); 2]>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Facts {
    /// The possible values, as sorted and disjoint ranges that include both ends.
    ranges: Ranges,
    zeros: u64,
    ones: u64,
    /// A mask in which at least one bit of the value is set, or 0 if no such mask is known.
    any: u64,
}

impl Default for Facts {
    fn default() -> Self {
        Self::between(i64::MIN, i64::MAX)
    }
}

impl Facts {
    pub(super) fn between(low: i64, high: i64) -> Self {
        let ranges = if low <= high {
            smallvec![(low, high)]
        } else {
            Ranges::new()
        };
        Self {
            ranges,
            zeros: 0,
            ones: 0,
            any: 0,
        }
    }

    pub(super) fn exactly(value: i64) -> Self {
        Self {
            zeros: !value as u64,
            ones: value as u64,
            ..Self::between(value, value)
        }
    }

    /// Returns the facts of a pointer to a structure. It is aligned, so it cannot be a value entry
    /// of an xarray.
    pub(super) fn pointer() -> Self {
        Self {
            zeros: 3,
            ..Self::between(MAX_ERRNO + 1, i64::MAX)
        }
    }

    pub(super) fn errno() -> Self {
        Self::between(-MAX_ERRNO, -1)
    }

    pub(super) fn truth(value: bool) -> Self {
        Self::related(Relation::Equal, 0, !value)
    }

    /// Returns the facts of a value for which `value & mask != 0` equals `set`.
    pub(super) fn masked(mask: i64, set: bool) -> Self {
        let mask = mask as u64;
        match set {
            false => Self {
                zeros: mask,
                ..Self::default()
            },
            true if mask.is_power_of_two() => Self {
                ones: mask,
                ..Self::truth(true)
            },
            true => Self {
                any: mask,
                ..Self::truth(true)
            },
        }
    }

    /// Returns the facts of a value for which `value RELATION other` equals `truth`.
    pub(super) fn related(relation: Relation, other: i64, truth: bool) -> Self {
        let below = |end: i64| {
            other
                .checked_sub(1)
                .map_or(Self::between(1, 0), |it| Self::between(end, it))
        };
        let above = |end: i64| {
            other
                .checked_add(1)
                .map_or(Self::between(1, 0), |it| Self::between(it, end))
        };
        let holds = match relation {
            Relation::Equal if truth => return Self::exactly(other),
            Relation::Equal => Self::between(other, other),
            Relation::Less => below(i64::MIN),
            Relation::Greater => above(i64::MAX),
            Relation::Below if other >= 0 => below(0),
            Relation::Below => below(i64::MIN).union(&Self::between(0, i64::MAX)),
            Relation::Above if other >= 0 => above(i64::MAX).union(&Self::between(i64::MIN, -1)),
            Relation::Above => above(-1),
        };
        match truth {
            true => holds,
            false => holds.complement(),
        }
    }

    fn complement(&self) -> Self {
        let (mut ranges, mut next) = (Ranges::new(), Some(i64::MIN));
        for &(low, high) in &self.ranges {
            ranges.extend(next.filter(|&it| it < low).map(|it| (it, low - 1)));
            next = high.checked_add(1);
        }
        ranges.extend(next.map(|it| (it, i64::MAX)));
        Self {
            ranges,
            ..Self::default()
        }
    }

    pub(super) fn is_unknown(&self) -> bool {
        self.ranges[..] == [(i64::MIN, i64::MAX)] && self.zeros | self.ones | self.any == 0
    }

    pub(super) fn contains(&self, value: i64) -> bool {
        let bits = value as u64;
        self.ranges.iter().any(|it| it.0 <= value && value <= it.1)
            && bits & self.zeros == 0
            && !bits & self.ones == 0
            && (self.any == 0 || bits & self.any != 0)
    }

    pub(super) fn constant(&self) -> Option<i64> {
        match self.ranges[..] {
            [(low, high)] if low == high => Some(low),
            _ => None,
        }
    }

    pub(super) fn lowest(&self) -> i64 {
        self.ranges.first().map_or(i64::MAX, |it| it.0)
    }

    pub(super) fn highest(&self) -> i64 {
        self.ranges.last().map_or(i64::MIN, |it| it.1)
    }

    /// Returns the intersection, or `None` if no value fits both.
    pub(super) fn meet(&self, other: &Self) -> Option<Self> {
        let (zeros, ones) = (self.zeros | other.zeros, self.ones | other.ones);
        if zeros & ones != 0
            || [self.any, other.any]
                .iter()
                .any(|&it| it != 0 && it & !zeros == 0)
        {
            return None;
        }
        let any = if other.any != 0 { other.any } else { self.any } & !zeros;
        let bits = Self {
            zeros,
            ones,
            any,
            ..Self::default()
        };
        let mut ranges = Ranges::new();
        for a in &self.ranges {
            let overlaps = other.ranges.iter().map(|b| (a.0.max(b.0), a.1.min(b.1)));
            ranges
                .extend(overlaps.filter(|it| it.0 < it.1 || (it.0 == it.1 && bits.contains(it.0))));
        }
        match ranges[..] {
            [] => None,
            [(low, high)] if low == high => Some(Self::exactly(low)),
            _ => Some(Self { ranges, ..bits }),
        }
    }

    pub(super) fn overlaps(&self, other: &Self) -> bool {
        self.meet(other).is_some()
    }

    pub(super) fn union(&self, other: &Self) -> Self {
        let mut all: SmallVec<[_; 8]> = self.ranges.iter().chain(&other.ranges).copied().collect();
        all.sort();
        let mut ranges = Ranges::new();
        for (low, high) in all {
            let is_full = ranges.len() == MOST_RANGES;
            match ranges.last_mut() {
                Some(last) if is_full || low <= last.1.saturating_add(1) => {
                    last.1 = last.1.max(high)
                }
                _ => ranges.push((low, high)),
            }
        }
        let some = |it: &Self| if it.any != 0 { it.any } else { it.ones };
        let has_any = some(self) != 0 && some(other) != 0 && self.ones & other.ones == 0;
        Self {
            ranges,
            zeros: self.zeros & other.zeros,
            ones: self.ones & other.ones,
            any: if has_any { some(self) | some(other) } else { 0 },
        }
    }

    /// Returns whether every value that fits `other` is known to fit `self`.
    pub(super) fn includes(&self, other: &Self) -> bool {
        let is_inside = |b: &(i64, i64)| self.ranges.iter().any(|a| a.0 <= b.0 && b.1 <= a.1);
        let has_any = self.any == 0
            || other.ones & self.any != 0
            || (other.any != 0 && other.any & !self.any == 0);
        other.ranges.iter().all(is_inside)
            && self.zeros & !other.zeros == 0
            && self.ones & !other.ones == 0
            && has_any
    }

    /// Returns the facts of `value & mask`.
    pub(super) fn and(&self, mask: i64) -> Self {
        let bits = mask as u64;
        if bits & !(self.zeros | self.ones) == 0 {
            return Self::exactly((self.ones & bits) as i64);
        }
        let is_set = self.ones & bits != 0 || (self.any != 0 && self.any & !bits == 0);
        let range = if mask < 0 {
            Self::default()
        } else {
            Self::between(is_set.into(), mask)
        };
        Self {
            zeros: self.zeros | !bits,
            ones: self.ones & bits,
            ..range
        }
    }

    /// Returns the facts of `value | other`.
    pub(super) fn or(&self, other: &Self) -> Self {
        let is_set = !self.contains(0) || !other.contains(0);
        let range = if is_set {
            Self::truth(true)
        } else {
            Self::default()
        };
        let any = if self.any != 0 { self.any } else { other.any };
        Self {
            zeros: self.zeros & other.zeros,
            ones: self.ones | other.ones,
            any,
            ..range
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const VALUES: [i64; 11] = [i64::MIN, -4096, -4095, -2, -1, 0, 1, 2, 6, 4096, i64::MAX];

    #[test]
    fn a_relation_has_just_the_values_that_c_gives_it() {
        for (value, other) in VALUES.into_iter().flat_map(|a| VALUES.map(|b| (a, b))) {
            for (relation, holds) in [
                (Relation::Equal, value == other),
                (Relation::Less, value < other),
                (Relation::Greater, value > other),
                (Relation::Below, (value as u64) < other as u64),
                (Relation::Above, value as u64 > other as u64),
            ] {
                assert!(Facts::related(relation, other, holds).contains(value));
                assert!(!Facts::related(relation, other, !holds).contains(value));
            }
        }
    }

    #[test]
    fn no_operation_loses_a_value() {
        let mut all = vec![Facts::pointer(), Facts::errno(), Facts::default()];
        all.extend(VALUES.map(Facts::exactly));
        all.extend(
            [1, 2, 6]
                .into_iter()
                .flat_map(|it| [true, false].map(|set| Facts::masked(it, set))),
        );
        for (a, b) in all.iter().flat_map(|a| all.iter().map(move |b| (a, b))) {
            for value in VALUES.into_iter().filter(|&it| a.contains(it)) {
                assert!(a.union(b).contains(value) && a.and(6).contains(value & 6));
                assert!(!b.contains(value) || a.meet(b).is_some_and(|it| it.contains(value)));
                assert!(b.contains(value) || !b.includes(a));
            }
        }
    }
}
