"""A graph with its dead ends taken off, and each run of pipes in series joined into one branch.

Nothing is approximated. The other nodes hang from the skeleton's in trees, whose flows follow from
the demands and the skeleton's flows, and whose heads then follow from the losses.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpcd.arrays import Bools, Floats, Ints
from mpcd.network.hydraulics.incidence import Incidence, build_incidence

Neighbours = list[list[tuple[int, int]]]
"""By node, each of its branches with the node at the far end."""


@dataclass(frozen=True, eq=False)
class Trees:
    """The nodes in depth-first order, so that those below each one come straight after it."""

    order: Ints
    place: Ints
    """Each node's in the order."""
    past: Ints
    """By node, the first place after those below it."""
    parent_branch: Ints
    downwards: Floats
    """By node: 1 if its parent branch runs towards it, -1 if away, and 0 at a root."""

    def total_below(self, by_node: Floats) -> Floats:
        """Sum over each node and those below it."""
        running = np.zeros(len(by_node) + 1)
        np.cumsum(by_node.take(self.order), out=running[1:])
        return running.take(self.past) - running.take(self.place)

    def fall_from_root(self, by_branch: Floats) -> Floats:
        """Sum the branches' losses on the way to each node."""
        own = by_branch.take(self.parent_branch) * self.downwards
        ended = np.bincount(self.past, own, len(own) + 1)[:-1]
        return np.cumsum(own.take(self.order) - ended).take(self.place)

    def branch_flows(self, passed_down: Floats, branches: int) -> Floats:
        """Return the flows that bring each node what it and those below it draw."""
        flows = np.bincount(self.parent_branch, passed_down * self.downwards, branches)
        return np.asarray(flows, dtype=np.float64)


@dataclass(frozen=True, eq=False)
class Skeleton:
    incidence: Incidence
    nodes: Ints
    """The whole graph's index of each of the skeleton's nodes."""
    branches: Ints
    """For each of the skeleton's branches, the one of its run that is in no tree."""
    trees: Trees
    root: Ints
    """The skeleton's node that each node is, or hangs from."""
    run_of_node: Ints
    """The skeleton's branch on which each node's way from its root begins."""
    run: Ints
    """With `along`, the skeleton's branch that each branch is part of."""
    along: Floats
    """1 where a branch points the way of its run, -1 where against, and 0 in a dead end."""

    def lump_demands(self, demand: Floats) -> tuple[Floats, Floats]:
        """Return the skeleton's demands, and the flows that take them on to the other nodes."""
        below = self.trees.total_below(demand)
        return below.take(self.nodes), self.trees.branch_flows(below, len(self.run))

    def spread(self, flows: Floats) -> Floats:
        """Give each branch its run's flow."""
        return flows.take(self.run) * self.along

    def run_losses(self, loss: Floats) -> Floats:
        return self._by_run(loss * self.along)

    def run_slopes(self, slope: Floats) -> Floats:
        return self._by_run(slope * self._in_a_run)

    def heads(self, own_heads: Floats, loss: Floats) -> Floats:
        """Return every node's head, from the skeleton's and every branch's loss."""
        return own_heads.take(self.root) - self.trees.fall_from_root(loss)

    def head_rates(self, own_heads: Floats, own_flows: Floats, slope: Floats) -> Floats:
        """Return every head's change, for rows of changes in the skeleton's heads and flows."""
        rates = own_flows.take(self.run_of_node, axis=1)
        rates *= -self.trees.fall_from_root(slope * self.along)
        rates += own_heads.take(self.root, axis=1)
        return rates

    @cached_property
    def _in_a_run(self) -> Floats:
        return np.abs(self.along)

    def _by_run(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.run, values, len(self.branches)), dtype=np.float64)


def build_skeleton(whole: Incidence, plain: Bools, kept: Ints) -> Skeleton:
    """Only `plain` branches may be joined or taken off, and never the nodes in `kept`."""
    count, starts, ends = whole.node_count, whole.start_node, whole.end_node
    plain = plain & (starts < count) & (ends < count)
    stays = np.zeros(count + 1, dtype=bool)
    stays[np.concatenate([kept, starts[~plain], ends[~plain]])] = True
    neighbours: Neighbours = [[] for _ in range(count)]
    for branch, start, end in np.column_stack([np.arange(len(plain)), starts, ends])[
        plain
    ].tolist():
        neighbours[start].append((branch, end))
        neighbours[end].append((branch, start))
    nodes = np.flatnonzero(stays[:count] | (_degrees_without_dead_ends(neighbours, stays) > 2))
    trees = _trees(neighbours, nodes, ends)
    is_root = trees.downwards == 0
    root = (np.cumsum(is_root[trees.order]) - 1)[trees.place]
    branches = np.setdiff1d(np.arange(len(starts)), trees.parent_branch[~is_root])

    # A flow of k + 1 is sent through the k-th of those, so the trees' flows name their runs.
    marks = np.zeros(len(starts))
    marks[branches] = np.arange(1, len(branches) + 1)
    marks += trees.branch_flows(trees.total_below(whole.balance @ marks), len(starts))
    run = np.maximum(np.abs(marks).astype(np.intp) - 1, 0)
    run_of_node = np.zeros(count, dtype=np.intp)
    for top in np.flatnonzero(~is_root & (marks[trees.parent_branch] != 0)).tolist():
        branch = trees.parent_branch[top]
        if is_root[starts[branch]] or is_root[ends[branch]]:
            run_of_node[trees.order[trees.place[top] : trees.past[top]]] = run[branch]
    or_fixed = np.append(root, len(nodes))
    incidence = build_incidence(len(nodes), or_fixed[starts[branches]], or_fixed[ends[branches]])
    return Skeleton(incidence, nodes, branches, trees, root, run_of_node, run, np.sign(marks))


def _degrees_without_dead_ends(neighbours: Neighbours, stays: Bools) -> Ints:
    degree = [len(links) for links in neighbours]
    tips = [node for node, links in enumerate(degree) if links == 1 and not stays[node]]
    while tips:
        tip = tips.pop()
        degree[tip] = 0
        for _, other in neighbours[tip]:
            if degree[other]:
                degree[other] -= 1
                if degree[other] == 1 and not stays[other]:
                    tips.append(other)
    return np.array(degree, dtype=np.intp)


def _trees(neighbours: Neighbours, roots: Ints, ends: Ints) -> Trees:
    count = len(neighbours)
    order: list[int] = []
    parent, parent_branch, seen = [-1] * count, [0] * count, set(roots.tolist())
    waiting = roots[::-1].tolist()
    while waiting:
        order.append(node := waiting.pop())
        for branch, other in neighbours[node]:
            if other not in seen:
                seen.add(other)
                parent[other], parent_branch[other] = node, branch
                waiting.append(other)
    size = [1] * (count + 1)  # the last takes what roots pass up
    for node in reversed(order):
        size[parent[node]] += size[node]
    place = np.argsort(order)
    downwards = np.where(ends[parent_branch] == np.arange(count), 1.0, -1.0)
    downwards[roots] = 0
    return Trees(np.array(order), place, place + size[:count], np.array(parent_branch), downwards)
