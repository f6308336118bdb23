"""What clustered errors cost beside plain ones. The target is at most 1.5 times."""

from functools import partial

import workloads
from harness import measure

import rowsift as rs

FORMULA = "arr_delay ~ dep_delay + air_time + hour | tailnum + dest"


def compare(title, fit, cluster):
    print(f"\n{title}")
    times = []
    for name, options in ("plain", {}), ("by tailnum", {"cluster": cluster}):
        found = measure(partial(fit.summary, **options), lambda s: s.std_error[1], budget=0.7)
        times.append(found.seconds)
        print(f"{name:12}{1e3 * found.seconds:8.1f} ms, dep_delay ± {found.value:.8f}", flush=True)
    print(f"=> {times[1] / times[0]:.2f} times (target: at most 1.5)")


if __name__ == "__main__":
    frame, (X, y) = workloads.flights_frame(), workloads.flights()
    for loss in "l1", "l2":
        compare(f"flights, {loss}", rs.fit(X, y, loss=loss), frame.tailnum)
    compare(FORMULA, rs.fit(frame, formula=FORMULA, loss="l2"), "tailnum")
