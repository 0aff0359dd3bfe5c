"""What is said of the bound is true."""

import pyarrow as pa
import pytest

from kanon_pipeline import anonymize
from kanon_pipeline.flow.summary import summary


def metrics_of(*values):
    return anonymize(pa.table({"x": values}), k=2).metrics


@pytest.mark.parametrize(
    "cost, bound, words",
    [
        (100, 50, "the proof is weak here, and shows only that 50% of that is needed"),
        (13, 12, "at most 8.34% above"),
        (5, 0, "so the gap says little"),
    ],
)
def test_the_distance_from_the_optimum_is_never_understated(cost, bound, words):
    figures = {"cost": cost, "lower_bound": bound, "optimal": False}
    assert words in summary(metrics_of("a", "b").model_copy(update=figures))


def test_the_bound_says_what_it_assumes_where_the_source_has_nulls():
    assert "a blank matches only a blank" in summary(metrics_of("a", "a", None, "z"))
    assert "assumes" not in summary(metrics_of("a", "a", "y", "z"))
