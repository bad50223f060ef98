import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mpcd.network.hydraulics.incidence import build_incidence
from mpcd.network.hydraulics.skeleton import build_skeleton


def graph(seed, nodes, loops):
    """A random tree with some more branches, fed at node 0. Some branches point backwards."""
    random = np.random.default_rng(seed)
    ends = [(nodes, 0), *((random.integers(node), node) for node in range(1, nodes))]
    ends += [random.choice(nodes, 2, replace=False) for _ in range(loops)]
    starts, ends = random.permuted(np.array(ends), axis=1).T
    return build_incidence(nodes, starts, ends), random


def linear_network(incidence, resistance, demand):
    """Solve for the heads and flows where each loss is in proportion to its flow."""
    balance = incidence.balance.toarray()
    heads = np.linalg.solve(balance / resistance @ balance.T, -demand)
    return heads, balance.T @ heads / resistance


@given(st.integers(0, 10**6), st.integers(2, 30), st.integers(0, 6))
def test_the_skeleton_gives_the_whole_graphs_heads_and_flows(seed, nodes, loops):
    whole, random = graph(seed, nodes, loops)
    resistance, demand = random.uniform(0.1, 2, nodes + loops), random.uniform(0, 1, nodes)
    skeleton = build_skeleton(whole, random.random(nodes + loops) > 0.1, random.choice(nodes, 1))
    heads, flows = linear_network(whole, resistance, demand)

    lumped, to_the_demands = skeleton.lump_demands(demand)
    own_flows, own_heads = flows[skeleton.branches], heads[skeleton.nodes]
    drop = skeleton.incidence.balance.T @ own_heads
    assert np.allclose(skeleton.incidence.balance @ own_flows, -lumped)
    assert np.allclose(skeleton.run_losses(resistance * flows), drop)
    assert np.allclose(to_the_demands + skeleton.spread(own_flows), flows)
    assert np.allclose(skeleton.heads(own_heads, resistance * flows), heads)


def test_a_ring_with_a_dead_end_comes_down_to_the_node_that_feeds_it():
    starts, ends = np.array([(5, 0), (0, 1), (1, 2), (2, 3), (3, 0), (2, 4)]).T
    nothing = np.zeros(0, dtype=int)
    skeleton = build_skeleton(build_incidence(5, starts, ends), np.ones(6, dtype=bool), nothing)
    assert skeleton.nodes.tolist() == [0]
    assert len(skeleton.branches) == 2  # the inlet, and the ring
    assert skeleton.along[5] == 0
