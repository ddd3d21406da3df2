"""How every benchmark takes and prints its times."""

import signal
import statistics
import time

import jax


def once(fn, *args):
    """Seconds for one call, waiting for the result, and that result."""
    start = time.perf_counter()
    output = jax.block_until_ready(fn(*args))
    return time.perf_counter() - start, output


def within(limit, fn, *args):
    """Like `once`, but after `limit` seconds the result is `None`."""

    def give_up(*_):
        raise TimeoutError

    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(limit)
    try:
        return once(fn, *args)
    except TimeoutError:
        return float(limit), None
    finally:
        signal.alarm(0)


def median(fn, *args, runs=7, budget=3.0):
    """Median seconds of warm calls: `runs` of them, or as few as 3 once `budget` is spent."""
    once(fn, *args)
    times = []
    while len(times) < 3 or (len(times) < runs and sum(times) < budget):
        times.append(once(fn, *args)[0])
    return statistics.median(times)


def row(*cells):
    """Print one row of a Markdown table."""
    text = (f"{c:,.0f}" if c >= 1000 else f"{c:.3g}" for c in cells if isinstance(c, float))
    print(
        "| " + " | ".join(next(text) if isinstance(c, float) else str(c) for c in cells) + " |",
        flush=True,
    )


def header(*names):
    print()
    row(*names)
    print("|" + "---|" * len(names))
