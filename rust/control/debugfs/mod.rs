// SPDX-License-Identifier: GPL-2.0

//! The files in `/sys/kernel/debug/folio_storm/`.

mod input;
mod lists;

use crate::{
    control::{text, Control, Text},
    plan::Refusal,
    sys::file::{Directory, OpenFile},
    util::display,
};
use input::Input;
use kernel::{
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
    uaccess::{UserSliceReader, UserSliceWriter},
};

#[derive(Clone, Copy)]
pub(crate) enum Role {
    /// A read-only file. The function returns its content, or `None` if the file is empty.
    Show(fn(&Control) -> Result<Option<Text>>),
    /// A file that can also be written. The second function handles each write as one request.
    Ask(
        fn(&Control) -> Result<Option<Text>>,
        fn(&Control, &[u8]) -> Result<(), Refusal>,
    ),
    Run,
    Replay,
    Stop,
}

const FILES: &[(&CStr, Role)] = &[
    (
        c"protocols",
        Role::Show(|_| text(display(lists::protocols)).map(Some)),
    ),
    (
        c"workloads",
        Role::Show(|_| text(display(lists::workloads)).map(Some)),
    ),
    (
        c"params",
        Role::Show(|_| text(display(lists::params)).map(Some)),
    ),
    (
        c"bugs",
        Role::Show(|_| text(display(lists::bugs)).map(Some)),
    ),
    (
        c"vocabulary",
        Role::Show(|_| text(display(lists::vocabulary)).map(Some)),
    ),
    (c"result", Role::Show(|control| Ok(control.result()))),
    (c"status", Role::Show(|control| control.status().map(Some))),
    (c"error", Role::Show(Control::error)),
    (
        c"track",
        Role::Ask(
            |control| control.tracking.lock().result(),
            |control, request| control.tracking.lock().command(request),
        ),
    ),
    (
        c"holders",
        Role::Ask(
            |control| control.tracking.lock().holders(),
            |control, request| control.tracking.lock().choose_pfn(request),
        ),
    ),
    (
        c"call_sites",
        Role::Show(|control| control.tracking.lock().call_sites()),
    ),
    (c"run", Role::Run),
    (c"replay", Role::Replay),
    (c"stop", Role::Stop),
];

pub(crate) type Files = Directory<File>;

/// Creates the files. The caller must keep the result until the module exits.
pub(crate) fn create() -> Result<Files> {
    let control = Control::new()?;
    let mut files = KVec::with_capacity(FILES.len(), GFP_KERNEL)?;
    for &(name, role) in FILES {
        let mode = match role {
            Role::Show(_) => 0o400,
            Role::Ask(..) => 0o600,
            Role::Run | Role::Replay | Role::Stop => 0o200,
        };
        let node = Arc::new((control.clone(), role), GFP_KERNEL)?;
        files.push((name, mode, node), GFP_KERNEL)?;
    }
    // SAFETY: This is the last step of the module's init, and the module drops it in its exit.
    unsafe { Directory::new(c"folio_storm", files) }
}

#[pin_data]
pub(crate) struct File {
    control: Arc<Control>,
    role: Role,
    /// The content at the time of the last read from offset 0. A reader that needs several reads
    /// therefore sees one consistent text.
    #[pin]
    snapshot: Mutex<Option<Text>>,
    #[pin]
    input: Mutex<Input>,
}

impl OpenFile for File {
    type Node = (Arc<Control>, Role);

    fn open((control, role): &Self::Node) -> Result<Pin<KBox<Self>>> {
        let file = pin_init!(Self {
            control: control.clone(),
            role: *role,
            snapshot <- new_mutex!(None),
            input <- new_mutex!(Input::default()),
        });
        KBox::pin_init(file, GFP_KERNEL)
    }

    fn read(&self, mut to: UserSliceWriter, offset: &mut i64) -> Result<usize> {
        let (Role::Show(show) | Role::Ask(show, _)) = self.role else {
            return Err(EINVAL);
        };
        let content = {
            let mut snapshot = self.snapshot.lock();
            if *offset == 0 || snapshot.is_none() {
                *snapshot = show(&self.control)?;
            }
            snapshot.clone()
        };
        content.map_or(Ok(0), |content| to.write_slice_file(&content, offset))
    }

    fn write(&self, from: UserSliceReader) -> Result {
        let input = || {
            let message = "another write to this open file is in progress";
            self.input
                .try_lock()
                .ok_or_else(|| Refusal::new(EBUSY, message))
        };
        match self.role {
            Role::Show(_) => Err(Refusal::new(EINVAL, "this file is read-only")),
            Role::Ask(_, ask) => {
                input().and_then(|mut it| it.ask(from, |it| ask(&self.control, it)))
            }
            Role::Run => input().and_then(|mut input| input.run(&self.control, from)),
            Role::Replay => input().and_then(|mut input| input.replay(&self.control, from)),
            Role::Stop => {
                self.control.stop();
                Ok(())
            }
        }
        .map_err(|refusal| self.control.refuse(refusal))
    }

    fn flush(&self, last: bool) -> Result {
        let lacking = match self.role {
            Role::Run if last => Some("nothing was run: write at least one key=value"),
            Role::Replay if last => Some("nothing was replayed: the race has no 'start' line"),
            _ => None,
        };
        let input = self.input.try_lock();
        let refusal = input.and_then(|mut input| input.close(&self.control, lacking));
        refusal.map_or(Ok(()), |refusal| Err(self.control.refuse(refusal)))
    }
}
