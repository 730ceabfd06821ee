// SPDX-License-Identifier: GPL-2.0

//! Writes long texts to the kernel log from any context, without allocating.

use crate::bindings;
use core::fmt::{self, Display, Write};

const WIDTH: usize = 240;

/// A writer that passes each line to `emit`, and splits long lines into pieces.
struct Pieces<F> {
    buffer: [u8; WIDTH],
    length: usize,
    emit: F,
}

impl<F: FnMut(&[u8])> Write for Pieces<F> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for byte in text.bytes() {
            if byte == b'\n' || self.length == WIDTH {
                (self.emit)(&self.buffer[..self.length]);
                self.length = 0;
            }
            if byte != b'\n' {
                self.buffer[self.length] = byte;
                self.length += 1;
            }
        }
        Ok(())
    }
}

/// Calls `emit` for each line of `text`, and for each piece of a line that is too long to print.
pub(crate) fn pieces(text: impl Display, emit: impl FnMut(&[u8])) {
    let mut pieces = Pieces {
        buffer: [0; WIDTH],
        length: 0,
        emit,
    };
    let _ = write!(pieces, "{text}");
    if pieces.length != 0 {
        (pieces.emit)(&pieces.buffer[..pieces.length]);
    }
}

/// Prints `line` as an error, after `tag`.
pub(crate) fn error(tag: &[u8], line: &[u8]) {
    let (tag_length, length) = (tag.len() as i32, line.len() as i32);
    // SAFETY: The helper reads at most `tag_length` bytes of `tag` and `length` bytes of `line`.
    unsafe {
        bindings::storm_print_error(
            tag.as_ptr().cast(),
            tag_length,
            line.as_ptr().cast(),
            length,
        )
    }
}

/// Calls `WARN()` with `line` as its message.
pub(crate) fn warn(line: &[u8]) {
    // SAFETY: The helper reads no more than the length that it is given.
    unsafe { bindings::storm_warn(line.as_ptr().cast(), line.len() as i32) }
}
