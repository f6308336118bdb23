"""How named columns become a matrix (internal).

A table supplies `Batch` objects of typed columns, and nothing else. A `Formula`, or a plain list
of columns, gives a `Layout` of factors. A `Learner` finds their levels, means and knots from
summaries that merge, and `design_of` then gives the `Design`, which encodes any later batch.
"""

from rowsift.design._batch import Batch, Categories, Kind, Values, is_missing, joined
from rowsift.design._design import MAX_ENCODED_COLUMNS, Design, Entries, Factor, Term, inputs_of
from rowsift.design._expression import (
    Column,
    as_numbers,
    evaluate,
    kind_of,
    text_comparisons,
    unlearned,
)
from rowsift.design._faults import DROP_OR_FILL, BadRow, Faults
from rowsift.design._formula import Formula, Layout, Pinned
from rowsift.design._json import (
    design_from_json,
    design_to_json,
    factor_from_json,
    factor_to_json,
    member,
    plain,
    require,
    restored,
)
from rowsift.design._learn import Completeness, Learner, Survey, design_of, typed
from rowsift.design._levels import (
    FindLevels,
    Levels,
    are_numbers,
    as_categories,
    hashed_categories,
    number_in,
)
from rowsift.design._zones import (
    from_datetimes,
    in_utc,
    is_zoned,
    on_the_clock,
    zone_of,
    zoned,
    zoned_texts,
)
