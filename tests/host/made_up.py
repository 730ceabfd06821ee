# SPDX-License-Identifier: GPL-2.0
"""A fabricated storm result, for benchmark tests that do not run a storm."""


def result(ops, verdict="pass", known=False):
    found = {
        "kind": "leak",
        "known": known,
        "defect": "stolen_zero" if known else "",
        "detail": "lost",
    }
    failed = verdict == "fail"
    return {
        "verdict": verdict,
        "params": {"workload": "hot", "seed": 7},
        "ops": ops,
        "elapsed_ns": 10**9,
        "threads": [{"ops": ops // 5}, {"ops": ops - ops // 5}],
        "counts_retries": True,
        "counters": {"cas_retries": ops // 2, "freezes": 1, "failed_freezes": 3},
        "latency": {"p50_ns": 70, "p99_ns": 900},
        "violations": {
            "total": failed,
            "unknown": failed and not known,
            "list": [found] if failed else [],
        },
    }
