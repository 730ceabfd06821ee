# SPDX-License-Identifier: GPL-2.0
"""The usual fix for every kind of violation, and for each case of a kind."""

from typing import NamedTuple

from .timeline import wrapped


class Cure(NamedTuple):
    usual: str
    # The fix when the bug is in a caller of the primitives, if that differs from the usual fix.
    in_a_caller: str | None = None


CURES = {
    "use_after_free": Cure(
        "Make the test for a dead page and the increment one atomic step, or keep dead pages at a "
        "value that an increment cannot make live.",
        "Hold a reference from before the first use until after the last.",
    ),
    "double_free": Cure(
        "Let one atomic step decide which put is the last, such as a cmpxchg to the dead value.",
        "Find the reference that is put twice, and drop one of the puts.",
    ),
    "leak": Cure(
        "Undo what a failed get has added, keep an overflowed count apart from the dead "
        "values, put every folio of a batch, and free the page on every last put.",
        "Put the reference before this path returns, or jump to the label that puts it.",
    ),
    "lost_reference": Cure(
        "Change a count that others can reach with an atomic add or a cmpxchg, never with a store.",
        "Add to the count instead. Store a count only while the page is dead and no get can "
        "succeed.",
    ),
    "wrong_destructor": Cure(
        "Free the page by the order and type that it has after the put, with every step of "
        "__folio_put(). If the page can be reused while the last put stalls, make the racing get "
        "leave a reference for that put instead.",
        "Free the page with folio_put(), which reads the order and type from the page.",
    ),
    "get_on_frozen": Cure(
        "Freeze to the dead value, and make every get fail on that value and leave it dead.",
        "Use folio_try_get() on a folio that may be frozen, and handle its failure.",
    ),
    "freeze_while_shared": Cure(
        "Freeze with one cmpxchg from exactly the expected count.",
        "Expect only the references that you can account for.",
    ),
    "stale_payload": Cure(
        "Use fully ordered atomics for the get, the put and the freeze, as mainline does, and a "
        "release for the unfreeze."
    ),
    "unfreeze_then_get": Cure(
        "Unfreeze with a release, since smp_wmb() orders no read, and make a get fully ordered."
    ),
    "put_then_last_put": Cure(
        "Make each put at least a release, since smp_wmb() orders no read, and make the access "
        "that decides which put is the last fully ordered."
    ),
    "put_then_freeze": Cure(
        "Make each put at least a release, since smp_wmb() orders no read, and the freeze at "
        "least an acquire."
    ),
    "get_then_read": Cure(
        "Use a fully ordered atomic for the get, or follow it with smp_mb__after_atomic(). An "
        "acquire is not enough."
    ),
    "last_put_then_read": Cure(
        "Use a fully ordered atomic for the last put, or follow it with smp_mb__after_atomic() "
        "before the page is freed. An acquire is not enough."
    ),
    "wrong_folio": Cure("After the get, look the folio up again, and retry if the slot changed."),
    "lost_wakeup": Cure(
        "Put a full barrier between the change of state and the test for waiters, and another "
        "between joining the waiters and the test of the state."
    ),
    "hang": Cure(
        "Make the loop give up on a dead page, and never wait for something that may not happen.",
        "On every path, release the lock, the freeze or the reference that others wait for.",
    ),
    "write_to_readonly": Cure(
        "Read _refcount before a get writes to it, or map the tails' struct pages writable."
    ),
    "broken_exclusion": Cure(
        "Take the lock with one atomic step that fails while another holds it, and release it last."
    ),
    "limit_overflow": Cure("Refuse a get at the limit in the same atomic step that would add it."),
    "differs_from_mainline": Cure(
        "In every get and every read, treat a count of 0 as live until the last put has marked "
        "the page dead. Or check the callers that rely on mainline's result, and pass --allow."
    ),
    "get_fails_on_live_page": Cure(
        "Let a get fail only on a page that is dead: retry a cmpxchg that lost a race, and do not "
        "fail on a count of 0 before the last put has marked the page dead."
    ),
    "count_zero_then_live": Cure(
        "Make the count read as 1 until the last put has marked the page dead. Or check the "
        "callers that test for 0, and pass --allow count_zero_then_live."
    ),
    "last_put_moves": Cure(
        "Make a get that finds a count of 0 leave a reference for the put in progress. Or make "
        "every last put read the order and type from the page, and pass --allow last_put_moves."
    ),
    "assertion": Cure(
        "Make the asserted condition hold, or update the assertion if the patch changes what a "
        "count means.",
        "Make the asserted condition hold, and do not get or put a reference inside an assertion.",
    ),
    "gettable_dead_page": Cure(
        "Store the dead value, and not 0, wherever a page dies without a put or a freeze."
    ),
    "crash": Cure(
        "Check the pointers that this code dereferences, and that its data is initialized first."
    ),
    "extra_put": Cure("Drop this put, or take a reference for it."),
    "use_after_put": Cure("Move the put below the last use, or read what is needed before it."),
    "use_without_reference": Cure("Take a reference with folio_try_get() first, or hold the lock."),
    "missing_recheck": Cure("After the get, check that the folio is still where it was found."),
    "freed_while_counted": Cure("Call folio_put(), which frees the folio once its count is zero."),
    "left_frozen": Cure("Call folio_ref_unfreeze() on this path, or free the folio."),
    "no_progress": Cure(
        "Compare the count that this code expects with the references that such a folio has, as "
        "folio_expected_ref_count() adds them up."
    ),
}


def cure(kind: str, in_a_caller: bool = False) -> str:
    """Returns the usual fix for `kind`.

    Set `in_a_caller` if the bug is in code that uses the refcount's primitives, and not in a
    primitive.
    """
    found = CURES[kind]
    return found.in_a_caller if in_a_caller and found.in_a_caller else found.usual


def line(kind: str, in_a_caller: bool = False) -> str:
    """Returns the usual fix as a report prints it, below the finding."""
    return wrapped(f"Usual fix: {cure(kind, in_a_caller)}")
