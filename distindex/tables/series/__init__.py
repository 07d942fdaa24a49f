"""Read a dataset's rows as series, under a known `Layout`.

``blocks.py`` is the entry point, and reads the layouts that have a series in each row. ``readings.py`` and
``long.py`` read those in which a series runs down the rows. Both give the ragged arrays of ``ragged.py``,
which ``bad_rows.py`` checks.
"""
