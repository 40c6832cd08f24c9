"""The sparse factor against NumPy's dense algebra, on graphs of many shapes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from threadpoolctl import threadpool_limits

from geogam.algebra import frontal, fronts
from geogam.algebra.frontal import SparseFactoriser
from geogam.algebra.pattern import Pattern
from geogam.utils.parallel import numerics


def path(size):
    return sparse.diags_array([np.ones(size - 1), np.ones(size - 1)], offsets=[1, -1])


def grid(side):
    return sparse.kronsum(path(side), path(side))


GRAPHS = {
    "grid": lambda: grid(22),
    "three at each vertex": lambda: sparse.kron(grid(12) + sparse.eye_array(144), np.ones((3, 3))),
    "path": lambda: path(400),
    "diagonal": lambda: sparse.eye_array(300),
    "islands": lambda: sparse.block_diag([grid(15), *[grid(3)] * 20, grid(11)]),
    "tangle": lambda: sparse.random_array((300, 300), density=0.01, random_state=0),
    "full": lambda: sparse.csr_array(np.ones((120, 120))),
    "tiny": lambda: path(2),
}


def positive_definite(graph, border, random):
    """Random values on a graph with some full rows added, numbered in a random order."""
    links = np.pad(graph.toarray() != 0, (0, border), constant_values=True)
    values = links * random.normal(size=links.shape)
    matrix = values + values.T
    matrix += np.diag(np.abs(matrix).sum(axis=1) + 0.1)
    order = random.permutation(len(matrix))
    return matrix[np.ix_(order, order)]


@pytest.mark.parametrize("shape", GRAPHS)
@settings(max_examples=4)
@given(border=st.sampled_from([0, 1, 7]), seed=st.integers(0, 1000))
def test_solves_and_the_selected_inverse(shape, border, seed):
    random = np.random.default_rng(seed)
    whole = positive_definite(GRAPHS[shape](), border, random)
    matrix, inverse = sparse.csr_array(whole), np.linalg.inv(whole)
    factor = SparseFactoriser(Pattern(matrix))(matrix, [])
    right = random.normal(size=(len(whole), 3))
    root = factor.root_times(np.eye(len(whole)))
    assert factor.logdet == pytest.approx(np.linalg.slogdet(whole)[1], rel=1e-12)
    assert_allclose(factor.solve(right), inverse @ right, atol=1e-11)
    assert_allclose(factor.solve(right[:, 0]), inverse @ right[:, 0], atol=1e-11)
    assert_allclose([factor.inverse(), root @ root.T], [inverse, inverse], atol=1e-11)
    assert_allclose(factor.selected().toarray(), inverse * (whole != 0), atol=1e-11)
    assert_allclose(
        factor.selected(right).toarray(), (inverse - right @ right.T) * (whole != 0), atol=1e-11
    )


def test_traces_of_products():
    random = np.random.default_rng(0)
    whole = positive_definite(grid(20), 5, random)
    gram = sparse.csr_array(whole)
    parts = [(slice(0, 10), random.random(10)), (slice(10, 405), gram[10:, 10:] / 2)]
    padded = [np.diag(np.pad(parts[0][1], (0, 395))), np.pad(whole[10:, 10:] / 2, (10, 0))]
    factor, inverse = (
        SparseFactoriser(Pattern(gram))(gram, parts),
        np.linalg.inv(whole + sum(padded)),
    )
    less = random.normal(0, 0.02, (405, 2))
    reduced = inverse - less @ less.T
    assert_allclose(
        [factor.trace(part, factor.selected()) for part in parts],
        [np.trace(inverse @ part) for part in padded],
    )
    assert_allclose(
        factor.pair_traces(parts, less),
        [[np.trace(reduced @ a @ reduced @ b) for a in padded] for b in padded],
        rtol=1e-6,
    )


@pytest.mark.parametrize("small", [0, 10**6])
def test_threads_groups_and_either_way_of_moving_entries(small, monkeypatch):
    """Entries between the groups are on the pattern, and are zero."""
    monkeypatch.setattr(frontal, "_WORTH_THREADS", 0)
    monkeypatch.setattr(fronts, "_SMALL", small)
    monkeypatch.setattr(fronts, "_LISTED_ENTRIES", 0)
    random, groups = np.random.default_rng(0), np.arange(1250) % 2
    linked = positive_definite(sparse.kron(grid(25), np.ones((2, 2))), 0, random)
    matrix = sparse.csr_array(linked)
    matrix.data *= groups.repeat(np.diff(matrix.indptr)) == groups[matrix.indices]
    inverse = np.linalg.inv(matrix.toarray())
    with threadpool_limits(2), numerics():
        analysis = SparseFactoriser(Pattern(matrix), groups)
        first = analysis(matrix, [])
        assert analysis(2 * matrix, []).logdet == pytest.approx(first.logdet + 1250 * np.log(2))
        analysis(3 * matrix, [])  # which is given the second one's memory, and never the first's
        assert_allclose(first.selected().toarray(), inverse * (linked != 0), atol=1e-11)
        assert_allclose(first.inverse(), inverse, atol=1e-11)
    assert (
        len(analysis.plan.branches) > 1
        and analysis.work < SparseFactoriser(Pattern(matrix)).work / 2
    )


def test_an_indefinite_matrix_is_refused():
    matrix = sparse.csr_array(grid(15) + sparse.eye_array(225))
    with pytest.raises(np.linalg.LinAlgError):
        SparseFactoriser(Pattern(matrix))(matrix, [])


def test_the_work_on_a_grid_grows_as_georges_bound():
    """Nested dissection of an n x n grid takes about 20 n³ operations; a band takes n⁴."""
    for side in (100, 200):
        analysis = SparseFactoriser(Pattern(grid(side) + sparse.eye_array(side**2)))
        assert analysis.work < 60 * side**3
