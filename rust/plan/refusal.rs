// SPDX-License-Identifier: GPL-2.0

//! Why a request was turned down.

use crate::{
    sys::buffer::render,
    text::{Cause, Fault},
};
use core::fmt::{self, Display};
use kernel::{alloc::AllocError, prelude::*};

/// Why a write failed: its errno, and what the `error` file says.
pub(crate) struct Refusal {
    pub(crate) errno: Error,
    /// The message is `None` if there was no memory for it, or if the errno says everything.
    message: Option<KVVec<u8>>,
    /// Whether more text could still make the request valid.
    pub(crate) unfinished: bool,
}

impl Refusal {
    pub(crate) fn new(errno: Error, message: impl Display) -> Self {
        Self {
            errno,
            message: render(message).ok(),
            unfinished: false,
        }
    }
}

/// Returns an `EINVAL` refusal with a formatted message.
macro_rules! refuse {
    ($($message:tt)*) => {
        return Err($crate::plan::Refusal::new(
            kernel::error::code::EINVAL,
            format_args!($($message)*),
        ))
    };
}
pub(crate) use refuse;

impl Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.message.as_deref().map(core::str::from_utf8) {
            Some(Ok(message)) => f.write_str(message),
            _ if self.errno == ENOMEM => f.write_str("out of memory"),
            _ if self.errno == EINTR => f.write_str("a signal arrived before the run could start"),
            _ => write!(f, "failed with errno {}", -self.errno.to_errno()),
        }
    }
}

impl From<Error> for Refusal {
    fn from(errno: Error) -> Self {
        Self {
            errno,
            message: None,
            unfinished: false,
        }
    }
}

impl From<AllocError> for Refusal {
    fn from(_: AllocError) -> Self {
        ENOMEM.into()
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        refusal.errno
    }
}

impl From<Fault<'_>> for Refusal {
    fn from(fault: Fault<'_>) -> Self {
        Self {
            unfinished: matches!(fault.cause, Cause::Unfinished(_)),
            ..Self::new(EINVAL, fault)
        }
    }
}
