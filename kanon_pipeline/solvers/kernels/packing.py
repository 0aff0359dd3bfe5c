"""Rows packed into machine words, so that comparing two takes a few instructions."""

from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.solvers.kernels.compiling import inline, popcount
from kanon_pipeline.solvers.problem import Problem


class Packed(NamedTuple):
    """words[g] holds group g's codes as bit fields. The columns in a word share one weight."""

    words: Array
    weight: Array  # by word
    top: Array  # by word: the top bit of each field
    rest: Array  # by word: the other bits of each field
    word_of: Array  # by column
    shift: Array  # by column
    mask: Array  # by column, before shifting


def pack(problem: Problem) -> Packed:
    widths = [max(1, int(top).bit_length()) for top in problem.codes.max(axis=0)]
    word_of, shift = np.zeros(problem.m, np.int64), np.zeros(problem.m, np.int64)
    weights: list[int] = []
    used = 0
    for j in np.argsort(problem.weights, kind="stable"):
        if not weights or weights[-1] != problem.weights[j] or used + widths[j] > 63:
            weights.append(problem.weights[j])
            used = 0
        word_of[j], shift[j] = len(weights) - 1, used
        used += widths[j]

    words = np.zeros((problem.groups, len(weights)), np.int64)
    top, rest = np.zeros((2, len(weights)), np.int64)
    for j, width in enumerate(widths):
        words[:, word_of[j]] |= problem.codes[:, j].astype(np.int64) << shift[j]
        top[word_of[j]] |= 1 << (width - 1) << shift[j]
        rest[word_of[j]] |= ((1 << (width - 1)) - 1) << shift[j]
    return Packed(words, np.array(weights), top, rest, word_of, shift, (1 << np.array(widths)) - 1)


@inline
def blanks(packed: Packed, w: int, difference: int) -> int:
    """The top bit of each field of word w that is not zero in `difference`."""
    return (((difference & packed.rest[w]) + packed.rest[w]) | difference) & packed.top[w]


@inline
def weigh(packed: Packed, w: int, difference: int) -> int:
    """What it costs to blank every field of word w that is not zero in `difference`."""
    return packed.weight[w] * popcount(blanks(packed, w, difference))  # type: ignore[call-arg]


@inline
def field(packed: Packed, word: int, j: int) -> int:
    """Column j's part of the word that holds it."""
    return (word >> packed.shift[j]) & packed.mask[j]
