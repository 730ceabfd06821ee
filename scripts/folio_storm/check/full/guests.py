# SPDX-License-Identifier: GPL-2.0
"""Runs steps in guests of a kernel that may be broken, so that a crash fails only one step."""

from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path

from ...build.kernel import Kernel
from ...errors import BootError, GuestError, HangError, RefusedError, SetupError, SplatError
from ...guest import Guest
from ...loads import program
from ...steps import say
from ...target import Target
from .outcome import Outcome, of_error

# A boot or a step counts as a hang once it has overrun by this many seconds.
PATIENCE = 40
EMULATED_PATIENCE = 180


class Guests:
    """A context manager that keeps one guest running, and boots another when that is lost."""

    def __init__(
        self,
        target: Target,
        kernel: Kernel,
        folder: Path,
        allow: Collection[str],
        host_files: bool = False,
    ) -> None:
        self._host_files = host_files
        self.target, self.kernel, self._folder, self.allow = target, kernel, folder, allow
        self._guest, self._wanted = self.new(), target
        self.description = self._guest.describe()
        self.patience = self._guest.boot_timeout

    def __enter__(self) -> "Guests":
        return self

    def __exit__(self, *_: object) -> None:
        self.shut_down()

    def shut_down(self) -> None:
        """Ends the current guest. The next step boots a new one."""
        self._guest.close()

    def new(self, kunit: bool = False, target: Target | None = None) -> Guest:
        """Returns a guest that has not been booted yet."""
        guest = Guest(
            target or self.target,
            self._folder,
            load=not kunit,
            kunit=kunit,
            built=self.kernel,
            host_files=self._host_files,
        )
        guest.boot_timeout = EMULATED_PATIENCE if guest.emulated else PATIENCE
        return guest

    def _booted(self, wanted: Target) -> Guest:
        if wanted != self._wanted or (self._guest.started and not self._guest.alive):
            self._guest.close()
            self._guest, self._wanted = self.new(target=wanted), wanted
        if not self._guest.alive:
            try:
                self._guest.__enter__()
            except BootError as error:
                if self._is_the_kernels_fault(error):
                    hung = isinstance(error.__cause__, HangError)
                    raise (HangError if hung else GuestError)(str(error)) from None
                raise
        return self._guest

    def _is_the_kernels_fault(self, lost: BootError) -> bool:
        """Decides whether the user's kernel, and not the machine, made a boot fail in silence."""
        if self.target.is_ours:
            return False
        began = "Linux version" in self._guest.log.read_text(errors="replace")
        if began and isinstance(lost.__cause__, HangError):
            return True
        say("the boot failed with no kernel warning, so checking that the stock kernel boots here")
        stock = replace(self.target, source=None, range=None, baseline=None, patches=(), configs=())
        stock = replace(stock, kernel="stock", make_variables=())
        try:
            with Guest(stock, self._folder, load=False, host_files=False):
                return True
        except SetupError:
            return False

    def attempt(self, work: Callable[[Guest], Outcome], is_load: bool = False) -> Outcome:
        wanted = program.safe_target(self.target) if is_load else self.target
        try:
            outcome = work(guest := self._booted(wanted))
        except RefusedError as error:
            return Outcome.unsure(str(error))
        except (GuestError, SplatError) as error:
            self._guest.close()
            return of_error(error)
        try:
            guest.check()
        except (GuestError, SplatError) as error:
            outcome = Outcome.of_all([outcome, of_error(error, finished=True)])
        if outcome.violations:
            guest.close()
        return outcome

    def alone(self, work: Callable[[], Outcome]) -> Outcome:
        """Runs a step that boots a guest of its own."""
        self.shut_down()
        try:
            return work()
        except (GuestError, SplatError) as error:
            return of_error(error)

    def console(self) -> str:
        """Returns the console output of the latest guest, which may have died."""
        return self._guest.console() if self._guest.started else ""

    @property
    def has_booted(self) -> bool:
        return self._guest.loaded
