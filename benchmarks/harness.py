"""Timing rowsift beside its peers in one run."""

import ctypes
import multiprocessing
import statistics
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

LONG_CALL = 6  # Seconds. A shorter first call may be mostly the loading of kernels.


@dataclass(frozen=True)
class Measurement:
    seconds: float = float("nan")
    extra_megabytes: float = float("nan")
    value: float = float("nan")
    failure: str = ""


def _kilobytes(field):
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field))


def _with_peak_memory(function):
    """Return a call's result and the most resident megabytes that it added (Linux only)."""
    try:
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    except (AttributeError, OSError):
        return function(), float("nan")
    before = _kilobytes("VmRSS")
    result = function()
    return result, (_kilobytes("VmHWM") - before) / 1e3


def _measure_here(function, value_of, budget):
    start = time.perf_counter()
    result, megabytes = _with_peak_memory(function)
    first = time.perf_counter() - start
    times = [first]
    if first < max(4 * budget, LONG_CALL):  # In a longer call, warming up makes no difference.
        times = []
        while len(times) < 3 or (sum(times) < budget and len(times) < 200):
            start = time.perf_counter()
            function()
            times.append(time.perf_counter() - start)
        if times[-1] < budget:  # The first call's memory included imports and kernels.
            del result
            result, megabytes = _with_peak_memory(function)
    return Measurement(statistics.median(times), megabytes, float(value_of(result)))


def measure(function, value_of=lambda result: float("nan"), *, budget=2.5, timeout=400):
    """Return the median time of warm calls, the peak extra memory and ``value_of(result)``.

    Calls are repeated at least three times and for about ``budget`` seconds; a long one that
    takes four times the budget runs once. They run in a forked child, so a peer that crashes or
    hangs is only reported.
    """

    def child(sender):
        warnings.simplefilter("ignore")
        try:
            sender.send(_measure_here(function, value_of, budget))
        except Exception as error:
            sender.send(Measurement(failure=f"{type(error).__name__}: {error}"[:60]))

    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=child, args=(sender,))
    process.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(timeout) else Measurement(failure="timed out")
    except EOFError:
        return Measurement(failure="crashed")
    finally:
        process.kill()
        process.join()


def compare(title, contenders, *, rtol=1e-7, units=None, **options):
    """Measure and print ``{name: (function, value_of)}``, rowsift first; return the measurements.

    A peer counts as correct if its value, an objective, is not above ours by more than ``rtol``.
    ``units`` maps names to times in which to express ours as well.
    """
    print(f"\n{title}\n{'':28}{'time':>12}{'ratio':>9}{'extra MB':>10}  objective", flush=True)
    results, ratios = {}, {}
    for name, contender in contenders.items():
        found = results[name] = measure(*contender, **options)
        ours = next(iter(results.values()))
        if found.failure:
            print(f"{name:28}  {found.failure}", flush=True)
            continue
        worse = found.value > ours.value + rtol * abs(ours.value)
        if found is not ours and not worse:
            ratios[name] = found.seconds / ours.seconds
        print(
            f"{name:28}{1e3 * found.seconds:9.2f} ms{found.seconds / ours.seconds:8.1f}x"
            f"{found.extra_megabytes:10.0f}  {found.value:.12g}{'  (above the optimum)' * worse}",
            flush=True,
        )
    if ratios:
        fastest = min(ratios, key=ratios.get)
        print(f"=> {ratios[fastest]:.1f}x the speed of the fastest correct peer, {fastest}")
    if units:
        print("=> " + " or ".join(f"{ours.seconds / t:.1f} {unit}" for unit, t in units.items()))
    return results
