"""The decentralized method on each graph."""

from typing import Any

from benchmarks.harness import Bench, case, show


@case("network")
def network(bench: Bench) -> None:
    """20 agents with 10×10 digits reach a residual of 0.03 on each named graph, with one worker."""
    for graph, row in bench.measure(race, warm_up=False).value.items():
        pace = f"{row['iterations']:,} iterations in {row['seconds']:.1f} s"
        show(graph, f"{row['status']}, {pace}, consensus {row['consensus']:.1e}")


def race() -> dict[str, Any]:
    import streambary as sb
    from streambary.methods.network.graphs import NAMES

    images = sb.datasets.blobs(20, 10)
    options = {"support": "input", "tol": 0.03, "max_time": 10, "workers": 1, "progress": False}
    sb.barycenter(images, method="network", max_iter=2, **options)  # Loads the kernels, and is not timed.
    return {name: sb.barycenter(images, method=sb.Network(name, 0.5), **options).summary() for name in NAMES}
