"""Reading and writing files. This folder knows nothing of statistics.

`read.py` is the way in. It tells a file's format (`formats.py`) and hands the file to a reader. There are two kinds:

- Text files (`plain/`) and workbooks (`workbook.py`) were laid out for people. Their readers must find the column
  names (`header.py`), leave out rows of totals (`summaries/`) and work out each column's type (`cells.py`).
- Parquet and Feather (`parquet.py`, `folder.py`), and Stata, SAS and SPSS (`labelled.py`), record their own names and
  types, which are trusted (`typed.py`).

All follow one rule: a certain reading is made in silence, a likely one with a warning, and a file that has two equally
good readings is refused.
"""
