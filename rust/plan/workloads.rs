// SPDX-License-Identifier: GPL-2.0

//! What a plan must know about the workloads, which are built on top of it.

use super::{vocabulary, Keys, Settings};
use crate::{
    refcount::{Class, ProtocolId},
    text::{params::KeyList, Vocabulary},
    util::display,
};
use core::fmt::Display;

/// What a workload asks of a protocol.
#[derive(Clone, Copy)]
pub(crate) enum Needs {
    GetPut,
    Refcount,
    /// A full refcount, or one of the other schemes that protect lookups.
    Lookup,
    /// No protocol: the workload tests a lock, and `protocol` stays at its default.
    Lock,
    /// The running kernel's own protocol, because the workload uses the kernel's own pages.
    Kernel,
}

impl Needs {
    pub(super) fn is_met_by(self, protocol: ProtocolId) -> bool {
        match self {
            Self::GetPut => protocol.class() != Class::Lookup,
            Self::Refcount => protocol.is_full(),
            Self::Lookup => protocol.is_full() || protocol.class() == Class::Lookup,
            Self::Lock | Self::Kernel => protocol == ProtocolId::Kernel,
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct WorkloadSpec {
    pub(crate) name: &'static str,
    pub(crate) help: &'static str,
    pub(crate) needs: Needs,
    pub(crate) keys: &'static [Keys],
}

impl WorkloadSpec {
    fn lists(&self, key: &str) -> bool {
        self.keys.iter().any(|keys| keys.has(key))
    }
}

/// Every workload, in the order of their table, and every key.
pub(crate) struct Workloads {
    pub(crate) specs: &'static [WorkloadSpec],
    names: &'static [&'static str],
    pub(crate) keys: KeyList,
}

impl Workloads {
    /// Call it in a constant, so that a mistake in a row fails the build.
    pub(crate) const fn new(
        specs: &'static [WorkloadSpec],
        names: &'static [&'static str],
    ) -> Self {
        let mut keys = KeyList::new(Settings::KEYS.own);
        let mut rest = specs;
        while let [spec, later @ ..] = rest {
            let mut groups = spec.keys;
            while let [group, later @ ..] = groups {
                keys = keys.with(group.own);
                let mut settings = group.settings;
                while let [name, later @ ..] = settings {
                    assert!(
                        keys.position(name).is_some(),
                        "a row lists an unknown setting"
                    );
                    settings = later;
                }
                if let Some((name, _)) = group.default {
                    assert!(
                        keys.position(name).is_some(),
                        "a row sets the default of an unknown key"
                    );
                }
                groups = later;
            }
            rest = later;
        }
        Self { specs, names, keys }
    }

    /// A key that no workload lists belongs to all.
    pub(crate) fn is_common(&self, key: &str) -> bool {
        !self.specs.iter().any(|spec| spec.lists(key))
    }

    pub(super) fn takes(&self, spec: &WorkloadSpec, key: &str) -> bool {
        spec.lists(key) || self.is_common(key)
    }

    /// Lists the workloads that take `key`, for a message.
    pub(crate) fn taking<'a>(&'a self, key: &'a str) -> impl Display + 'a {
        display(move |f| {
            let mut specs = self.specs.iter().filter(|spec| self.takes(spec, key));
            specs.try_for_each(|spec| write!(f, " {}", spec.name))
        })
    }

    pub(crate) fn vocabulary(&self) -> Vocabulary {
        Vocabulary {
            workloads: self.names,
            ..vocabulary()
        }
    }
}
