"""Times for every part of distindex: spans, single instants, columns of text, zones and calendars.

`spans` and `instants` import quickly. The others import ``pyarrow.compute``, which a plain query avoids.
"""
