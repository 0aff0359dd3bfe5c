"""A complete table from a release: each blank, range or label gets a value that it covers.

It reads the published files, and of the policy only what a package tells too: which columns are
ranges, means, bins, links or keys, or have a floor. So it adds no risk.

`lines.py` lays out each QI's published values so that every cell covers one stretch of them, and
`stretches.py` weighs those. `model.py` learns how the columns go together, `draws.py` picks states
by its chances, `possible.py` rules out what cannot be, and `filled.py` makes the table.
"""

from kanon_pipeline.filling.filled import Filled, fill, fill_release
from kanon_pipeline.filling.published import BATCH_ROWS, Published

__all__ = ["BATCH_ROWS", "Filled", "Published", "fill", "fill_release"]
