# forwarder to distindex.plots.labels
# shared
# ruff: noqa
from distindex.plots.labels import _MOST_KEPT
from distindex.plots.labels import _ZERO_ENDINGS as _IDLE_ENDINGS
from distindex.plots.labels import LabelColumns as Members
from distindex.plots.labels import _as_text as _spelled
from distindex.plots.labels import _id_labels as _ids
from distindex.plots.labels import _start_labels as _places
from distindex.plots.labels import _column_labels as _kept
from distindex.plots.labels import _joined
from distindex.plots.labels import series_labels as member_names
from distindex.plots.labels import signal_labels as signal_names
