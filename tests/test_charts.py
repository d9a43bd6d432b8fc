"""The SVG figures of the commands' pages."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lrbench.render.charts import RED, Panel, chart
from lrbench.render.scales import Axis, round_ticks

SVG = "{http://www.w3.org/2000/svg}"


def drawn(panel):
    return ElementTree.fromstring(chart([[panel]], 1, 200))


@pytest.mark.parametrize(("is_log", "y"), [(False, [1, 25.75, 100]), (True, [1, 10**0.5, 100])])
def test_a_value_is_drawn_at_its_place_and_nan_makes_a_gap(is_log, y):
    panel = Panel(Axis("x", (0, 4)), Axis("y", (1, 100), is_log=is_log), 100)
    panel.line([0, 1, 2, 3], [*y[:2], np.nan, y[2]], RED)
    assert drawn(panel).find(f"{SVG}svg/{SVG}path").get("d") == "M0.0 100.0L50.0 75.0M150.0 0.0"


def test_a_ticks_label_stands_at_its_value():
    panel = Panel(Axis("x", (0, 4), {3: "three"}), Axis("y"), 100)
    root = drawn(panel)
    label = next(text for text in root.iter(f"{SVG}text") if text.text == "three")
    across = float(re.match(r"translate\((\S+)", label.get("transform"))[1])
    assert across - float(root.find(f"{SVG}svg").get("x")) == 150


def test_users_text_stays_text():
    name = '</text><script>&"\x07µ東'
    panel = Panel(Axis(name), Axis(name, (0, 1), {0.5: name}), 100)
    panel.points([1e300], [np.inf], RED, name)
    texts = [text.text for text in drawn(panel).iter(f"{SVG}text")]
    assert texts.count(name.replace("\x07", " ")) == 4


@given(low=st.floats(-1e18, 1e18), share=st.floats(1e-9, 1e3))
def test_ticks_lie_within_the_range_and_read_as_their_values(low, share):
    span = share * (abs(low) + 1e-6)
    ticks = round_ticks(low, low + span)
    assert 2 <= len(ticks) <= 7
    for value, text in ticks.items():
        assert abs(float(text) - value) < span / 100 > abs(value - np.clip(value, low, low + span))
