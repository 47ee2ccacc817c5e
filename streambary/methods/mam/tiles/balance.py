"""How much of a measure must pass from tile to tile, so that each holds as much as its rows want."""

from __future__ import annotations

import numpy as np

# Each tile leaks this share of its conductance, so that groups without arcs between them have potentials too.
LEAK = 1e-9


def handovers(
    held: np.ndarray, wanted: np.ndarray, seams: np.ndarray, centres: np.ndarray
) -> list[np.ndarray]:
    """For each measure, a matrix of what each tile gives each other. None gives more than it has.

    The mass flows as a current does, through conductances that are the masses on the `seams`. A spanning tree
    then carries what is left, to the last digit.
    """
    from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

    conductance = (seams + seams.T) / (seams.max() or 1.0)
    degree, excess = conductance.sum(axis=1), held - wanted
    scale = np.where(degree > 0, degree, 1) ** -0.5
    laplacian = (1 + LEAK) * np.eye(len(seams)) - scale[:, None] * conductance * scale
    potentials = scale * np.linalg.solve(laplacian, (scale * excess).T).T
    apart = np.linalg.norm(centres[:, None] - centres, axis=2)
    lengths = np.where(conductance > 0, 3 - conductance, 4 + apart / (apart.max() or 1.0))
    order, parent = breadth_first_order(
        minimum_spanning_tree(np.triu(lengths, 1)), wanted.sum(axis=0).argmax(), False
    )
    found = []
    for own, left, potential in zip(held, excess, potentials, strict=True):
        flows = conductance * (potential[:, None] - potential)
        left -= flows.sum(axis=1)
        for tile in order[:0:-1].tolist():
            flows[tile, parent[tile]] += left[tile]
            flows[parent[tile], tile] -= left[tile]
            left[parent[tile]] += left[tile]
        found.append(_short_cut(flows.clip(0), own))
    return found


def _short_cut(flows: np.ndarray, held: np.ndarray) -> np.ndarray:
    """What would pass through a tile beyond what that has goes straight on."""
    for tile in np.flatnonzero(flows.sum(axis=1) > held).tolist():
        beyond = flows[tile].sum() - held[tile]
        while beyond > 0 and flows[:, tile].any() and flows[tile].any():
            source, target = flows[:, tile].argmax(), flows[tile].argmax()
            amount = min(beyond, flows[source, tile], flows[tile, target])
            flows[source, tile] -= amount
            flows[tile, target] -= amount
            flows[source, target] += amount * (source != target)
            beyond -= amount
    return flows
