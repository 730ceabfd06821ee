// SPDX-License-Identifier: GPL-2.0

//! The files that list the protocols, workloads, bugs and keys, one on each line.

use crate::{
    protocol::planted::Bug, refcount::ProtocolId, text::params::Kind, workload::WORKLOADS,
};
use core::fmt::{Formatter, Result};

pub(super) fn protocols(f: &mut Formatter<'_>) -> Result {
    let mut rows = ProtocolId::ALL.iter();
    rows.try_for_each(|protocol| writeln!(f, "{:14} {}", protocol.name(), protocol.help()))
}

pub(super) fn workloads(f: &mut Formatter<'_>) -> Result {
    let mut rows = WORKLOADS.specs.iter();
    rows.try_for_each(|row| writeln!(f, "{:14} {}", row.name, row.help))
}

pub(super) fn bugs(f: &mut Formatter<'_>) -> Result {
    let mut rows = Bug::ALL.iter();
    rows.try_for_each(|bug| writeln!(f, "{:18} {}", bug.name(), bug.help()))
}

pub(super) fn params(f: &mut Formatter<'_>) -> Result {
    for key in WORKLOADS.keys.iter() {
        let default = key.default;
        write!(f, "{:14} default=", key.name)?;
        match (key.kind)(&WORKLOADS.vocabulary()) {
            Kind::Number(min, max) if default < min => write!(f, "auto range={min}..{max}")?,
            Kind::Number(min, max) => write!(f, "{default} range={min}..{max}")?,
            Kind::Flag => write!(f, "{default} range=0..1")?,
            Kind::AnyOrUpTo(max) => write!(f, "any range=0..{max}")?,
            Kind::CpuList => write!(f, "all range=list")?,
            Kind::Choice(names) => {
                write!(f, "{} range={}", names[default as usize], names[0])?;
                names[1..]
                    .iter()
                    .try_for_each(|name| write!(f, "|{name}"))?;
            }
        }
        write!(f, " {}", key.help)?;
        if !WORKLOADS.is_common(key.name) {
            write!(f, " (workloads:{})", WORKLOADS.taking(key.name))?;
        }
        writeln!(f)?;
    }
    Ok(())
}

/// Writes a line `key help` for each key, and after it a line `key=name help` for each name that
/// the key takes. The host command has a copy, `scripts/folio_storm/build/vocabulary.txt`.
pub(super) fn vocabulary(f: &mut Formatter<'_>) -> Result {
    for key in WORKLOADS.keys.iter() {
        writeln!(f, "{} {}", key.name, key.help)?;

        let Kind::Choice(names) = (key.kind)(&WORKLOADS.vocabulary()) else {
            continue;
        };

        for (index, name) in names.iter().enumerate() {
            write!(f, "{}={name}", key.name)?;
            match key.name {
                "protocol" => writeln!(f, " {}", ProtocolId::ALL[index].help()),
                "workload" => writeln!(f, " {}", WORKLOADS.specs[index].help),
                _ => writeln!(f),
            }?;
        }
    }
    Ok(())
}
