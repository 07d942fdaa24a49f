"""Read xarray objects whose series have channels, as a long table with a column for each channel.

A Dataset's channels are its variables, and a DataArray's lie along one dimension. One dimension is time, and
the rest name the series. They are told apart by their names and coordinates, and failing that by NumPy's
order: (series, channels, points). xarray itself is never imported.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.tables import remarks
from distindex.tables.names import among, fold, is_id_name, is_order_name, select

_CHANNEL_DIMENSION = re.compile(r"(var(iable)?|ch(an(nel)?)?|band|feature|component|lead|axis|parameter)s?")


def for_build(data: Any, channels: Any, id: Any, time: Any) -> tuple[Any, dict[str, Any]]:
    """Return the table of an xarray object, and the options that read it. The arguments are `build`'s."""
    names = [str(name) for name in (*data.dims, *data.coords, *getattr(data, "data_vars", ()))]
    names = list(dict.fromkeys(names))
    ids, times = (select(given, names) if given else [] for given in (id, time))
    wanted = [] if channels is True else channels.split(",") if isinstance(channels, str) else channels
    wanted = [str(name).strip() for name in wanted]
    data, own = _by_variable(data, wanted, ids, times)
    own = select(wanted if len(wanted) > 1 else wanted[0], own) if wanted else own
    columns, series, along = _flatten(data, own, ids, times)
    found = {
        "channels": own,
        "id": id or series or None,
        "time": (along if along in columns else "") if time is None else time,
    }
    return pa.table(columns), found


def for_index(
    data: Any, channels: Sequence[str], ids: Sequence[str], time: str | None, kept: Sequence[str] = ()
) -> pa.Table:
    """Return an xarray object's table under the names of an index's channels, id columns and time.

    Of its other coordinates, only those that the index `kept` are columns.
    """
    data, own = _by_variable(data, channels, ids, [time] if time else [])
    columns, series, along = _flatten(data, own, ids, [time] if time else [])
    table = {name: columns[name] for name in (*own, *among(list(columns), [*ids, *kept]))}
    if along in columns:
        table[time or "time"] = columns[along]
    if len(among(series, ids)) < len(series) and not (ids and len(among(list(table), ids)) == len(ids)):
        parts = [columns[name] for name in series]
        import pyarrow.compute as pc  # slow to import, and a query does not need it

        joined = pc.binary_join_element_wise(*(part.cast(pa.string()) for part in parts), "/")
        table[ids[0] if len(ids) == 1 else "id"] = parts[0] if len(parts) == 1 else joined
    return pa.table(table)


def time_dimension(data: Any) -> Any:
    """Return the dimension that holds times or is named like them; None if there is none."""
    dated = [dim for dim in data.dims if data[dim].dtype.kind in "Mm"]
    timed = dated or [dim for dim in data.dims if is_order_name(str(dim), loosely=False)]
    return timed[-1] if timed else None


def labels_of(data: Any, dim: Any) -> pa.Array | None:
    """Return a dimension's coordinate, if it has one. The levels of a stacked one are joined."""
    if dim not in data.indexes:
        return None
    index = data.indexes[dim]
    return pa.array(["/".join(map(str, parts)) for parts in index] if index.nlevels > 1 else index)


def _dimensions_of(data: Any, names: Sequence[str]) -> list[Any]:
    """Return the dimensions that have these names, or along which coordinates of these names run."""
    known = {fold(str(name)): name for name in (*data.dims, *data.coords)}
    return [dim for name in names if fold(name) in known for dim in data[known[fold(name)]].dims]


def _along(data: Any, ids: Sequence[str], times: Sequence[str]) -> Any:
    """Return the dimension along which the series run."""
    if not data.dims:
        raise InputError("the array has no dimensions, and a series needs one for time")
    if given := _dimensions_of(data, times):
        return given[-1]
    if (dim := time_dimension(data)) is not None:
        return dim
    rest = [dim for dim in data.dims if dim not in _dimensions_of(data, ids)] or list(data.dims)
    return max(reversed(rest), key=lambda dim: (data[dim].dtype.kind in "iuf", not _is_named_apart(str(dim))))


def _is_named_apart(name: str) -> bool:
    return is_id_name(name) or _CHANNEL_DIMENSION.fullmatch(fold(name)) is not None


def _by_variable(
    data: Any, wanted: Sequence[str], ids: Sequence[str], times: Sequence[str]
) -> tuple[Any, list[str]]:
    """Return a Dataset in which each channel is a variable, and the names of those."""
    if hasattr(data, "data_vars"):
        data = data.rename({name: str(name) for name in data.data_vars})
        widest = max((data[name] for name in data.data_vars), key=lambda each: each.ndim, default=data)
        along = _along(widest, ids, times)
        own = [
            name for name, each in data.data_vars.items() if along in each.dims and each.dtype.kind in "iuf"
        ]
        if not own:
            raise InputError(f"the dataset has no variable of numbers along {along!r}")
        if len(own) > 1 or among(own, wanted) or data[own[0]].ndim < 3:
            return data, own
        data = data[own[0]]
    dim = _channel_dimension(data, wanted, ids, times)
    if dim is None:
        return data.to_dataset(name="value"), ["value"]
    labels = labels_of(data, dim)
    own = list(map(str, range(data.sizes[dim]) if labels is None else labels.to_pylist()))
    if len(set(own)) < len(own):
        raise InputError(f"the dimension {dim!r} names a channel twice")
    is_numbered = all(map(str.isdigit, own)) or all(map(str.isdigit, wanted))
    if is_numbered and len(wanted) == len(own) and not among(own, wanted):
        own = list(wanted)
    described = [name for name, each in data.coords.items() if dim in each.dims]
    return data.drop_vars(described).assign_coords({dim: own}).to_dataset(dim), own


def _channel_dimension(data: Any, wanted: Sequence[str], ids: Sequence[str], times: Sequence[str]) -> Any:
    """Return the dimension of a DataArray's channels; None if it has only series and time."""
    dims = [dim for dim in data.dims if dim not in (_along(data, ids, times), *_dimensions_of(data, ids))]
    words = [name for name in wanted if not name.isdigit()]
    for fits in (
        lambda dim: among(list(map(str, data[dim].to_numpy())), words),
        lambda dim: _CHANNEL_DIMENSION.fullmatch(fold(str(dim))),
        lambda dim: data.sizes[dim] == len(wanted) > 1,
        lambda dim: not is_id_name(str(dim)) and data.sizes[dim] > 1,
    ):
        if len(found := list(filter(fits, dims))) == 1:
            return found[0]
        dims = found or dims
    if len(dims) > 1:
        remarks.warn(
            "the dimension %r is read as the channels; if it names the series, set id to it", str(dims[-1])
        )
    return dims[-1] if len(dims) > 1 or (dims and data.ndim > 2) else None


def _flatten(
    data: Any, channels: list[str], ids: Sequence[str], times: Sequence[str]
) -> tuple[dict[str, pa.Array], list[str], str]:
    """Return a Dataset's columns, and the names of the dimensions of its series and of time.

    Coordinates and other variables are columns too, unless they have dimensions that the channels lack.
    """
    along = _along(data[channels[0]], ids, times)
    dims = [*dict.fromkeys(dim for name in channels for dim in data[name].dims if dim != along), along]
    sizes = {dim: data.sizes[dim] for dim in dims}
    columns = {}
    for dim, places in zip(dims, np.indices(list(sizes.values()), sparse=True), strict=True):
        positions = pa.array(np.broadcast_to(places, list(sizes.values())).reshape(-1))
        if (labels := labels_of(data, dim)) is not None or dim != along:
            columns[str(dim)] = positions if labels is None else labels.take(positions)
    for name, variable in data.variables.items():
        if name not in dims and set(variable.dims) <= set(dims):
            columns[str(name)] = pa.array(variable.set_dims(sizes).to_numpy().reshape(-1))
    return columns, list(map(str, dims[:-1])), str(along)
