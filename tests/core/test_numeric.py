import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays, integer_dtypes, unsigned_integer_dtypes

from kanon_pipeline.core.numeric import joined_ranges, run_numbers, stable_order

INTEGERS = integer_dtypes(endianness="=") | unsigned_integer_dtypes(endianness="=")


@given(arrays(INTEGERS, st.integers(0, 40)))
def test_the_stable_order_is_numpys(numbers):
    assert stable_order(numbers).tolist() == np.argsort(numbers, kind="stable").tolist()


def test_ranges_are_joined_and_runs_numbered():
    assert joined_ranges(np.array([7, 5, 2]), np.array([2, 0, 3])).tolist() == [7, 8, 2, 3, 4]
    assert run_numbers(np.array([0, 2, 3]), 5).tolist() == [0, 0, 1, 2, 2]
