"""What a target is taken to be: rows, cells, or a table with weights of its own."""

import numpy as np
import pandas as pd
import pytest

from lrbench.errors import FileWarning, InputError
from tests.weighting.surveys import people, quick

pytestmark = pytest.mark.usefixtures("no_fit_checks")


def census(name="count"):
    return people(3000, 2).groupby(["age", "region", "sex"]).size().rename(name).reset_index()


@pytest.mark.parametrize(
    ("make", "options", "cause"),
    [
        (census, {}, "with 'count' people in each"),
        (census, {"columns": "sex"}, "with 'count' people in each"),
        (lambda: census("einwohner"), {}, "with 'einwohner' people in each"),
        (lambda: census("Freq").assign(area=1), {}, "with 'Freq' people in each"),
        (lambda: pd.DataFrame({"sex": ["f", "m"], "k": [0.4, 0.6]}), {}, "with 'k' people"),
        (
            lambda: people(90).assign(final_weight=2),
            {},
            "'final_weight', which looks like its weights",
        ),
        (lambda: people(90).assign(WT=2), {}, "'WT', which looks like its weights"),
        (lambda: people(90), {"group": "g"}, "no 'g'.*--target-group none"),
        (lambda: people(90), {"target_group": "h"}, "unknown column 'h'"),
        (lambda: people(90), {"target_weight": "0 * age"}, "target's weights sum to zero"),
        (lambda: people(90), {"target_counts": "age - 20"}, "may not be negative"),
        (census, {"target_counts": "count / 1000"}, "fractions and sum to only 3."),
        (lambda: people(90)[["y"]], {}, "no column in common"),
        (lambda: people(90), {"within": "sex", "estimand": "ate"}, "which ate does not"),
    ],
)
def test_a_target_that_could_be_misread_is_refused(make, options, cause):
    with pytest.raises(InputError, match=cause):
        quick(people(100).assign(g=np.arange(100) % 9), make(), outcome="y", **options)


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: people(300, 1).assign(rooms=3, weight_kg=70, name="n"), {}),
        (lambda: people(20, 1).assign(n=3), {"columns": "age,sex,region"}),
        (census, {"target_counts": "1"}),
        (lambda: census().drop(columns="count"), {}),
        (census, {"target_counts": "count", "group": "g"}),
        (lambda: people(90, 1), {"group": "g", "target_group": "None"}),
    ],
)
def test_a_target_that_is_clear_is_taken(make, options):
    sample = people(100).assign(g=np.arange(100) % 9)
    assert quick(sample, make(), exclude="y", **options).rows == 100


def test_columns_that_one_table_lacks_are_pointed_out_unless_they_have_a_role():
    sample = people(100).assign(s=1, k=1, mine=1)
    with pytest.warns(FileWarning, match="^mine, yours: not in both"):
        quick(sample, people(300, 1).assign(yours=1), outcome="y", strata="s", by="k")
