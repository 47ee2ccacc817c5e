"""Costs that come as a table, (atoms, rows), a slab at a time."""

import numpy as np

from streambary.kernels.jit import inlined, kernel


@kernel
def powers(coordinates: np.ndarray, atoms: np.ndarray, exponent: float, squares: bool) -> np.ndarray:
    """(Σ_j |ξ_j − ζ_j|)^exponent, or the same of the squares. `coordinates` is (d, R)."""
    table = np.zeros((len(atoms), coordinates.shape[1]))
    for s in range(len(atoms)):
        line = table[s]
        for j in range(len(coordinates)):
            axis, z = coordinates[j], atoms[s, j]
            for r in range(len(line)):
                line[r] += (axis[r] - z) ** 2 if squares else abs(axis[r] - z)
        if exponent == 0.5:
            for r in range(len(line)):
                line[r] = np.sqrt(line[r])
        elif exponent != 1:
            for r in range(len(line)):
                line[r] = line[r] ** exponent
    return table


@inlined
def _insert(values: np.ndarray, partners: np.ndarray, score: float, partner: int) -> None:
    j = len(values) - 1
    while j > 0 and score < values[j - 1]:
        values[j], partners[j] = values[j - 1], partners[j - 1]
        j -= 1
    values[j], partners[j] = score, partner


@kernel
def rank_atoms(
    table: np.ndarray,
    first: int,
    owner: np.ndarray,
    weights: np.ndarray,
    f: np.ndarray,
    values: np.ndarray,
    partners: np.ndarray,
) -> None:
    """Enter the atoms from `first` on in each cell's list of the least c_rs − f_s."""
    last = values.shape[2] - 1
    for s in range(first, first + len(table)):
        m = owner[s]
        for r in range(table.shape[1]):
            score = weights[m] * table[s - first, r] - f[s]
            if score < values[m, r, last]:
                _insert(values[m, r], partners[m, r], score, s)


@kernel
def rank_rows(
    table: np.ndarray,
    first: int,
    owner: np.ndarray,
    weights: np.ndarray,
    v: np.ndarray,
    values: np.ndarray,
    partners: np.ndarray,
) -> None:
    """List the least c_rs − v[m, r] of each atom from `first` on."""
    last = values.shape[1] - 1
    for s in range(first, first + len(table)):
        m = owner[s]
        for r in range(table.shape[1]):
            score = weights[m] * table[s - first, r] - v[m, r]
            if score < values[s, last]:
                _insert(values[s], partners[s], score, r)
