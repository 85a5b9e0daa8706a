"""The one way in which a method is run, for comparisons, sweeps, episodes, the suite and datasets.

`lineup` turns what a user gives into `Method`s. A `Series` is numbered problems or episodes. The
`Runner` plays each method on each series in blocks of rows, and a `ScoreTable` holds the results.
"""
