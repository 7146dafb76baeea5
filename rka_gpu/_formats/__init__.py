"""Reading a least-squares problem from files, and writing its solution and plots.

In reading order:

    system.py       the whole problem, from the files of A, b and the weights
    kinds.py        the format of a file, told from its content
    readers.py      plain arrays; `market.py` and `hdf5.py` read one format each
    tables.py       a table's target and predictors; `index.py` finds its index, and `categories.py` doubtful levels
    source.py       the interface of the two readers of tables
    arrow.py        Parquet and Feather tables
    delimited.py    text tables, with the help of the next four
    dialect.py      their delimiter and decimal mark
    layout.py       their header, columns and first record
    records.py      a block of their text, split into cells
    numerals.py     the number in one cell
    pairing.py      matching the rows of several files, and dropping incomplete rows
    design.py       the design matrix of a table, with dummies for its categories
    solutions.py    writing x, and reading it again
    figures.py      plots

They share `text.py` (decoding), `memory.py` (limits on size), `files.py` (atomic writes) and `extras.py` (optional
packages). Nothing is ever unpickled.
"""
