"""Lottery matrices and their exact stationary distributions, in NumPy."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components


class NotUniqueError(Exception):
    """The chain has several closed sets of states."""


def locate(grid, points):
    """The cell of each point, and the share of it that lies below the point. Points off the grid go to its ends."""
    cell = np.clip(np.searchsorted(grid, points, side="right") - 1, 0, len(grid) - 2)
    return cell, np.clip((points - grid[cell]) / (grid[cell + 1] - grid[cell]), 0, 1)


def lottery(grid, points):
    """A matrix with a row for each point, which splits it between two nodes so as to keep its mean (Young 2010)."""
    cell, share = locate(grid, np.ravel(points))
    rows = np.tile(np.arange(cell.size), 2)
    entries = np.concatenate([1 - share, share])
    return sparse.csr_array((entries, (rows, np.concatenate([cell, cell + 1]))), shape=(cell.size, len(grid)))


def jointly(first, second):
    """Independent moves in two variables, of which the second changes fastest. All three matrices share their rows."""
    first = sparse.coo_array(first)
    second = sparse.csr_array(second)
    pairs = second[first.row].tocoo()
    columns = first.col[pairs.row] * second.shape[1] + pairs.col
    shape = (first.shape[0], first.shape[1] * second.shape[1])
    return sparse.csr_array((first.data[pairs.row] * pairs.data, (first.row[pairs.row], columns)), shape=shape)


def gth(matrix):
    """The stationary distribution of an irreducible chain, by Grassmann, Taksar and Heyman (1985).

    The elimination never subtracts, so it is accurate however slowly the chain mixes.
    """
    matrix = np.array(matrix, dtype=float)
    for last in range(len(matrix) - 1, 0, -1):
        matrix[:last, last] /= matrix[last, :last].sum()
        row = np.argmax(matrix[:last, last] > 0)
        column = np.argmax(matrix[last, :last] > 0)
        matrix[row:last, column:last] += np.outer(matrix[row:last, last], matrix[last, column:last])
    mass = np.zeros(len(matrix))
    mass[0] = 1
    for state in range(1, len(matrix)):
        mass[state] = mass[:state] @ matrix[:state, state]
        mass /= mass.sum()
    return mass


def stationary(matrix, nodes=1):
    """The stationary distribution of a chain that may have transient states, whose last index runs over `nodes`."""
    matrix = sparse.csr_array(matrix)
    matrix.eliminate_zeros()
    count, labels = connected_components(matrix > 0, connection="strong")
    origins, ends = matrix.nonzero()
    closed = np.setdiff1d(np.arange(count), labels[origins[labels[origins] != labels[ends]]])
    if len(closed) > 1:
        raise NotUniqueError
    kept = np.flatnonzero(labels == closed[0])
    kept = kept[np.argsort(kept % nodes, kind="stable")]  # in order of assets, the matrix is banded
    mass = np.zeros(matrix.shape[0])
    mass[kept] = gth(matrix[kept][:, kept].toarray())
    return mass
