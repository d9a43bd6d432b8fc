from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lrbench.errors import InputError
from lrbench.tables.scope import Scope, Values
from lrbench.tables.table import Chunk, Table

RNG = np.random.default_rng(0)
COLUMNS = {
    "a": RNG.normal(size=50),
    "b": RNG.poisson(2, 50) * 1.0,
    "Jet.PT": RNG.lognormal(size=50),
}
COLUMNS["a"][::10] = np.nan


def evaluate(text, definitions=(), columns=COLUMNS):
    table = Table(Path("file"), list(columns), read=None)
    scope, cells = Scope(table, definitions), dict(enumerate(map(pa.array, columns.values())))
    return Values(scope, Chunk(cells, 0, len(cells[0]))).numbers(scope.bind(text))


def is_true(values):
    return np.nan_to_num(values) != 0


def form(template, function):
    """Pairs of an expression's text and its value by NumPy, made of smaller such pairs."""

    def build(*parts):
        with np.errstate(all="ignore"):
            value = function(*(value for _, value in parts))
        return template.format(*(text for text, _ in parts)), value * 1.0

    return lambda smaller: st.builds(build, *[smaller] * template.count("{}"))


FORMS = [
    form("({} + {} * {})", lambda x, y, z: x + y * z),
    form("({} - {} / {})", lambda x, y, z: x - y / z),
    form("(-{} ** {})", lambda x, y: -(x**y)),
    form("({} % {} // {})", lambda x, y, z: x % y // z),
    form("({} < {} <= {})", lambda x, y, z: (x < y) & (y <= z)),
    form("({} > {} and not {})", lambda x, y, z: (x > y) & ~is_true(z)),
    form("({} != {} || {})", lambda x, y, z: (x != y) | is_true(z)),
    form("(({} >= {}) & ({} == {}))", lambda w, x, y, z: (w >= x) & (y == z)),
    form("log(abs({}))", lambda x: np.log(np.abs(x))),
    form("max(sqrt({}), atan2({}, {}))", lambda x, y, z: np.maximum(np.sqrt(x), np.arctan2(y, z))),
    form("where(isnan({}), {}, {})", lambda x, y, z: np.where(np.isnan(x), y, z)),
]
LEAVES = st.sampled_from([*COLUMNS.items(), ("`a`", COLUMNS["a"]), ("2.5", np.full(50, 2.5))])


@settings(max_examples=200)
@given(
    st.recursive(
        LEAVES, lambda smaller: st.one_of(*(make(smaller) for make in FORMS)), max_leaves=12
    )
)
def test_any_expression_gives_what_numpy_does(pair):
    text, expected = pair
    assert evaluate(f"{text} + 0 * b") == pytest.approx(expected, nan_ok=True, rel=1e-9)


@settings(max_examples=300)
@given(st.text("ab.()[]*-<=,'`&|! 19e_:", max_size=12))
def test_any_text_gives_numbers_or_a_clear_error(text):
    try:
        values = evaluate(text)
    except InputError:
        return
    assert values.shape == (50,)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getcwd()",
        "a.__class__",
        "a.sum()",
        "abs(a).real",
        "eval('a')",
        "abs(a, out=b)",
        "(lambda: a)()",
        "[x for x in a]",
        "(a := 1)",
        "f'{a}'",
        "a[b]",
        "a > 1 & b < 2",
        "a^2",
        "7",
        pytest.param("-" * 1000 + "a", id="deep"),
        pytest.param("a" + "+a" * 5000, id="long"),
    ],
)
def test_nothing_but_arithmetic_on_columns_is_taken(text):
    with pytest.raises(InputError):
        evaluate(text)


def test_definitions_build_on_each_other_and_may_replace_a_column():
    doubled = ["b=b*1000", "x=b", *(60 * ["x=x+x"])]
    assert evaluate("x / b", doubled, {"b": [1.0]}) == 2**60
    assert evaluate("9**9**9**b", columns={"b": [2.0]}) == np.inf


def test_odd_names_and_text():
    columns = {"m (GeV)": [1.0, 2.0], "kind": ["a&&b", "c"]}
    assert evaluate("m (GeV)", columns=columns).tolist() == [1, 2]
    assert evaluate("`m (GeV)` * (kind != 'a&&b')", columns=columns).tolist() == [0, 2]


def test_roots_not_binds_as_tightly_as_in_root():
    assert evaluate("!f * 2 + y * !f", columns={"f": [0.0, 3.0], "y": [5.0, 5.0]}).tolist() == [
        7,
        0,
    ]


@pytest.mark.parametrize("convert", [list, lambda days: np.array(days, "M8[s]")])
def test_dates_compare_with_quoted_dates(convert):
    columns = {"d": convert(["2024-10-09", "2024-10-10", "2024-10-11"])}
    assert evaluate("(d == '2024-10-10') + 2 * (d > '2024-10-10')", columns=columns).tolist() == [
        0,
        1,
        2,
    ]
    with pytest.raises(InputError, match="in quotes"):
        evaluate("d > 2024-10-10", columns=columns)
