"""Which nodes each branch joins, as the sparse matrices that the nodal equations need."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mpcd.arrays import Ints


@dataclass(frozen=True, eq=False)
class Incidence:
    node_count: int
    start_node: Ints
    """Each branch's first node, where the node count stands for any fixed head."""
    end_node: Ints
    balance: sparse.csr_array
    """Takes branch flows to each node's net outflow."""
    assembly: sparse.csr_array
    """Takes branch conductances to the entries of `matrix`."""
    matrix: sparse.csc_array
    """The pattern of the upper triangle of the nodal matrix."""


def build_incidence(count: int, start_node: Ints, end_node: Ints) -> Incidence:
    branch = np.tile(np.arange(len(start_node)), 3)
    ones = (start_node != end_node).astype(float)  # a ring back to its own node joins nothing
    rows = np.concatenate([start_node, end_node, np.minimum(start_node, end_node)])
    columns = np.concatenate([start_node, end_node, np.maximum(start_node, end_node)])
    signs = np.concatenate([ones, ones, -ones])
    inside = columns < count
    keys, entry = np.unique(columns[inside] * count + rows[inside], return_inverse=True)
    starts = np.searchsorted(keys, np.arange(count + 1) * count)
    ends = slice(2 * len(start_node))
    balance = (np.concatenate([ones, -ones]), (rows[ends], branch[ends]))
    return Incidence(
        count,
        start_node,
        end_node,
        balance=sparse.csr_array(balance, (count + 1, len(start_node)))[:count],
        assembly=sparse.csr_array(
            (signs[inside], (entry, branch[inside])), (len(keys), len(start_node))
        ),
        matrix=sparse.csc_array((np.ones(len(keys)), keys % count, starts), (count, count)),
    )
