"""Time fastkf beside its peers in one run, on one thread, and print the ratios."""

import time

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from .table import Row, table

MOST_ROUNDS = 200
BURST_SECONDS, LONG_ROUND_SECONDS = 0.002, 10
ROWS = pytest.StashKey[list[Row]]()


def pytest_addoption(parser):
    parser.addoption("--brief", action="store_true", help="take fewer rounds")


@pytest.fixture
def record(request):
    """record(label, ours, peer, peer_name, ...) adds a row to the table."""

    def add(*fields):
        request.config.stash.setdefault(ROWS, []).append(Row(request.node.nodeid, *fields))

    return add


def burst_length(call):
    """Calls per timing: enough that cold caches and the clock's step do not count."""
    first = seconds_per_call(call, 1)
    return 1 if first > 0.2 else max(1, round(BURST_SECONDS / seconds_per_call(call, 1)))


def seconds_per_call(call, repeats):
    start = time.perf_counter()
    for _ in range(repeats):
        call()
    return (time.perf_counter() - start) / repeats


@pytest.fixture
def race(benchmark, request, record):
    """race(label, ours, {peer name: call}, target=...) records our ratio to the fastest peer.

    The sides take turns, so that a slow spell of the machine hits them alike. The ratio is of
    the best times; its spread is the quartiles of the ratio within a round. A peer's time is
    multiplied by `share`, our work over its own, if the two differ.
    """
    budget, fewest = (0.15, 3) if request.config.getoption("--brief") else (1.0, 5)

    def run(label, ours, peers, *, target=None, share=1):
        with threadpool_limits(1):
            bursts = {name: burst_length(call) for name, call in peers.items()}
            our_burst = burst_length(ours)
            times = {name: [] for name in peers}

            def peers_turn():
                for name, call in peers.items():
                    times[name].append(share * seconds_per_call(call, bursts[name]))

            one_round = seconds_per_call(peers_turn, 1) + our_burst * seconds_per_call(ours, 1)
            rounds = int(np.clip(budget / one_round, fewest, MOST_ROUNDS))
            rounds = 2 if one_round > LONG_ROUND_SECONDS else rounds
            our_times = []
            benchmark.pedantic(
                lambda: our_times.append(seconds_per_call(ours, our_burst)),
                setup=peers_turn,
                rounds=rounds,
            )
        best = min(times, key=lambda name: min(times[name]))
        ratios = np.array(times[best][1:]) / our_times
        quickest = min(our_times), min(times[best])
        benchmark.extra_info.update(seconds=quickest[0], peer=best, peer_seconds=quickest[1])
        record(label, *quickest, best, tuple(np.quantile(ratios, [0.25, 0.75])), target)

    return run


def pytest_terminal_summary(terminalreporter, config):
    if rows := config.stash.get(ROWS, []):
        terminalreporter.section("ratios to the best peer")
        terminalreporter.write(table(rows))
