"""Leaving out *summary rows*: the totals and means that people add to a sheet, which are not units.

A summary that is kept is a wild outlier in the analysis, and a unit that is taken for one is lost. Words alone cannot
tell them apart, since "Total" is also a kind of knee replacement and "Average" a rating. So there are three steps:

1. `candidates.py`: a word such as Total or Mean, in any cell, makes a row a *candidate*. That cell is its *label*.
2. `evidence.py`: the candidate's numbers are compared with the sums and means of the other rows.
3. `removal.py`: the rows whose agreement is too good for chance are left out, with a warning.
"""
