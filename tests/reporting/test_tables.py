"""Tables as aligned text and as escaped HTML."""

import numpy as np
import pandas as pd

from fastmatch.reporting.text import html_table, text_table


def test_text_is_aligned():
    frame = pd.DataFrame({"name": ["a\nb", "薬"], "value": [1.5, -np.inf], "p_value": [1e-9, 0.25], "n": [3, 10]})
    assert text_table(frame).splitlines() == [
        "name  value  p_value   n",
        "a\\nb  1.500  <0.0001   3",
        "薬     -inf   0.2500  10",
    ]


def test_small_numbers_keep_their_digits():
    assert text_table(pd.DataFrame({"v": [1.234e-9]})).split() == ["v", "1.234e-09"]
    assert text_table(pd.DataFrame({"v": [1234.5, 0.25]})).split() == ["v", "1,234.500", "0.250"]


def test_a_labelled_index_is_shown():
    frame = pd.DataFrame({"n": [1]}, index=pd.Index(["age"], name="covariate"))
    assert text_table(frame).split() == ["covariate", "n", "age", "1"]


def test_html_is_escaped():
    html = html_table(pd.DataFrame({"<i>": ["<b>&"]}, index=["<u>"]))
    assert all(f"&lt;{tag}&gt;" in html and f"<{tag}>" not in html for tag in "ibu")
