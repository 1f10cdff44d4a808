"""Patterns and sums of sparse terms, against dense arithmetic."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from backends.collocation.sparsity import Pattern, compressed, narrow, runs, summed


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 4))))
def test_each_entry_finds_its_place_in_the_pattern(entries):
    rows, columns = np.array(entries, dtype=int).reshape(-1, 2).T
    pattern, places = compressed(Pattern(rows, columns), (4, 5))
    found = pattern.tocoo()
    assert pattern.nnz == len(set(entries)) and pattern.has_canonical_format
    assert list(zip(found.row[places], found.col[places], strict=True)) == entries


def test_a_pattern_may_have_more_places_than_32_bits_count():
    last = 99_999
    pattern, places = compressed(
        Pattern(narrow(np.array([last, 0])), narrow(np.array([last, 1]))), (last + 1,) * 2
    )
    assert (pattern[last, last], pattern[0, 1], places.tolist()) == (1, 1, [1, 0])


def test_runs_follow_each_other():
    assert runs(np.array([5, 9, 2]), np.array([2, 0, 3])).tolist() == [5, 6, 2, 3, 4]


def test_terms_broadcast_and_add_up():
    terms = [(np.arange(2)[:, None], np.arange(3), np.ones(1)), (np.array(1), np.array([2]), np.array([4.0]))]
    assert summed(terms, (2, 3)).toarray().tolist() == [[1, 1, 1], [1, 1, 5]]
