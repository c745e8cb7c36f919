"""Time fastkf beside its peers in one run, on one thread, and print the ratios."""

import time
from dataclasses import dataclass

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

SECONDS_PER_RACE = 1.5
FEWEST_ROUNDS = 5
MOST_ROUNDS = 200
BURST_SECONDS = 0.002


@dataclass(frozen=True)
class Row:
    label: str
    ours: float
    peer: float
    peer_name: str
    quartiles: np.ndarray
    target: float | None


ROWS = pytest.StashKey[list[Row]]()


def burst_length(call):
    """Calls per timing: enough that cold caches and the clock's step do not count."""
    call()
    return max(1, round(BURST_SECONDS / seconds_per_call(call, 1)))


def seconds_per_call(call, repeats):
    start = time.perf_counter()
    for _ in range(repeats):
        call()
    return (time.perf_counter() - start) / repeats


@pytest.fixture
def race(benchmark, request):
    """race(label, ours, {peer name: call}, target=...) records our ratio to the fastest peer.

    The sides take turns, so that a slow spell of the machine hits them alike. The ratio is of
    the best times; its spread is the quartiles of the ratio within a round.
    """

    def run(label, ours, peers, *, target=None):
        with threadpool_limits(1):
            bursts = {name: burst_length(call) for name, call in peers.items()}
            our_burst = burst_length(ours)
            times = {name: [] for name in peers}

            def peers_turn():
                for name, call in peers.items():
                    times[name].append(seconds_per_call(call, bursts[name]))

            one_round = seconds_per_call(peers_turn, 1) + our_burst * seconds_per_call(ours, 1)
            rounds = int(np.clip(SECONDS_PER_RACE / one_round, FEWEST_ROUNDS, MOST_ROUNDS))
            our_times = []
            benchmark.pedantic(
                lambda: our_times.append(seconds_per_call(ours, our_burst)),
                setup=peers_turn,
                rounds=rounds,
            )
        best = min(times, key=lambda name: min(times[name]))
        ratios = np.array(times[best][1:]) / our_times
        row = Row(
            label, min(our_times), min(times[best]), best, np.quantile(ratios, [0.25, 0.75]), target
        )
        benchmark.extra_info.update(
            calls_per_round=our_burst, seconds=row.ours, peer=best, peer_seconds=row.peer
        )
        request.config.stash.setdefault(ROWS, []).append(row)

    return run


def readable(seconds):
    for unit, size in [("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)]:
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds / 1e-9:.3g} ns"


def pytest_terminal_summary(terminalreporter, config):
    rows = config.stash.get(ROWS, [])
    if not rows:
        return
    terminalreporter.section("ratios to the fastest peer")
    terminalreporter.line("| Case | fastkf | Fastest peer | Ratio | Quartiles | Target |")
    terminalreporter.line("|---|---|---|---|---|---|")
    for row in rows:
        ratio = row.peer / row.ours
        target = "" if row.target is None else f"{row.target:g}×" + " missed" * (ratio < row.target)
        terminalreporter.line(
            f"| {row.label} | {readable(row.ours)} | {readable(row.peer)}, {row.peer_name} "
            f"| {ratio:.1f}× | {row.quartiles[0]:.1f}–{row.quartiles[1]:.1f} | {target} |"
        )
