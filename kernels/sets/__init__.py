"""The loops of matching without replacement, and the search within calipers on columns.

`fastmatch/design/sets/` explains the methods. A *site* is a point that one or more units share.
"""
