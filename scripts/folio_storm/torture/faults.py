# SPDX-License-Identifier: GPL-2.0
"""The faults that torture injects into a storm, as shell scripts.

Each script runs the storm whose keys are in $line, and finds the module's files in $d. It prints
"hit" if its fault arrived while the storm was running, and it leaves a storm's result to be read.
"""

from dataclasses import dataclass

PRELUDE = """
set -e
cd /
storm() { echo "$line" >$d/run; }
# The storm's clock starts once its folios and threads exist. An earlier fault would miss it.
storming() {
    read -r state <$d/status
    case $state in
    *" elapsed_ms=0 "*) false ;;
    *) [ "${state%% *}" = running ] ;;
    esac
}
# Returns once the storm is under way, or over.
start() {
    storm &
    writer=$!
    until storming || ! kill -0 $writer 2>/dev/null; do sleep 0.01; done
    sleep 0.05
}
"""


@dataclass(frozen=True)
class Fault:
    name: str
    script: str
    # A file that exists only if the kernel supports the fault.
    needs: str = "/"
    # Whether the storm may end as `stopped`.
    stops: bool = False
    on_uml: bool = True


FAULTS = (
    Fault("stop", "start; ! storming || echo hit; echo 1 >$d/stop; wait $writer || :", stops=True),
    Fault(
        "killed writer",
        "start; ! storming || echo hit; kill -KILL $writer || :; wait $writer || :",
        stops=True,
    ),
    Fault("second writer", "start; storm 2>/dev/null || echo hit; wait $writer"),
    Fault(
        "rmmod during a run",
        """
        start; ! storming || echo hit
        rmmod folio_storm 2>/dev/null || :
        wait $writer || :
        [ ! -d $d ] || rmmod folio_storm
        insmod "$module"; storm
        """,
    ),
    Fault(
        "CPU hotplug",
        """
        online=/sys/devices/system/cpu/cpu1/online
        start; ! storming || echo hit
        echo 0 >$online; sleep 0.1; echo 1 >$online
        wait $writer
        """,
        needs="/sys/devices/system/cpu/cpu1/online",
    ),
    Fault(
        "compaction",
        "start; ! storming || echo hit; echo 1 >/proc/sys/vm/compact_memory; wait $writer",
        needs="/proc/sys/vm/compact_memory",
        # UML only notes a TLB flush for later, so migration corrupts a process on another CPU.
        on_uml=False,
    ),
    Fault(
        "failed allocation",
        """
        echo N >/sys/kernel/debug/failslab/ignore-gfp-wait
        echo N >/sys/kernel/debug/fail_page_alloc/ignore-gfp-wait
        echo 0 >/sys/kernel/debug/fail_page_alloc/min-order
        # If the shell's own write fails, the module complains of an empty request. That is no hit.
        : >$d/run
        empty=$(cat $d/error)
        # The failure may strike the shell, or have a fallback, so go on until the module refuses.
        for nth in $(seq $((seed % 16 + 1)) 48); do
            (
                exec 3>$d/run
                echo $nth >/proc/self/fail-nth
                echo "${line% duration_ms=*} duration_ms=1" >&3
            ) 2>/dev/null || :
            if grep -qvxF "$empty" $d/error; then echo hit; break; fi
        done
        storm
        """,
        needs="/proc/self/fail-nth",
    ),
)
