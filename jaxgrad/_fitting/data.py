"""Reads the user's data into a table, with a row for each observation of the model's output."""

import numbers
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxgrad._common.trees import Layout


def observations(data: Any, outputs: Layout) -> np.ndarray:
    """Give the data as float64, with shape (observations, outputs) and NaN for what is missing."""
    paths = [
        path for path, _ in jax.tree.leaves_with_path(outputs.unflatten(np.zeros(outputs.size)))
    ]
    titles = ["data" + jax.tree_util.keystr(path) for path in paths]
    parts = _parts(data, outputs, list(map(_column_name, paths)))
    blocks = [_rows(*each) for each in zip(titles, parts, outputs.shapes, strict=True)]
    if len({len(block) for block in blocks}) > 1:
        counts = ", ".join(f"{t} has {len(b)}" for t, b in zip(titles, blocks, strict=True))
        raise ValueError(
            f"Every output needs the same number of observations, but {counts}. Fill the gaps "
            "with NaN."
        )
    table = np.hstack(blocks)
    if np.isnan(table).all():
        raise ValueError("The data have no numbers: they are empty, or every value is missing.")
    return table[~np.isnan(table).all(1)]


def _column_name(path: tuple[Any, ...]) -> str | None:
    """Name an output by its keys, joined by dots. An output with no key has no name."""
    keys = [getattr(part, "key", getattr(part, "name", None)) for part in path]
    return None if not keys or None in keys else ".".join(map(str, keys))


def _parts(data: Any, outputs: Layout, names: list[str | None]) -> list[Any]:
    """Split the data into a part for each leaf of the output."""
    is_frame = hasattr(data, "columns")
    if None not in names and (is_frame or isinstance(data, Mapping)):
        columns = (
            [(str(name), data[name]) for name in data.columns] if is_frame else _flattened(data)
        )
        return _matched(columns, list(map(str, names)))
    if is_frame and len(names) > 1 and len(data.columns) == len(names):
        return [data[name] for name in data.columns]
    if len(names) == 1 and not isinstance(data, Mapping):
        return (
            [data] if names[0] or outputs.structure.num_nodes == 1 else _by_structure(data, outputs)
        )
    return _by_structure(data, outputs)


def _by_structure(data: Any, outputs: Layout) -> list[Any]:
    try:
        return outputs.structure.flatten_up_to(data)
    except (TypeError, ValueError):
        raise ValueError(
            f"data must be laid out like the model's output, whose shapes are {outputs}, with a "
            f"leading axis over the observations. It is a {type(data).__name__} that is not."
        ) from None


def _flattened(data: Mapping[Any, Any], prefix: str = "") -> list[tuple[str, Any]]:
    return [
        column
        for key, part in data.items()
        for column in (
            _flattened(part, f"{prefix}{key}.")
            if isinstance(part, Mapping)
            else [(f"{prefix}{key}", part)]
        )
    ]


def _matched(columns: list[tuple[str, Any]], names: list[str]) -> list[Any]:
    """Find each output's column, in any order, and in any letter case if that leaves no doubt."""

    def plain(name: str) -> str:
        return name.strip().casefold() if len({n.casefold() for n in names}) == len(names) else name

    given, wanted = [plain(title) for title, _ in columns], list(map(plain, names))
    unknown = [title for title, _ in columns if plain(title) not in wanted]
    absent = [name for name in names if plain(name) not in given]
    repeated = [name for name in names if given.count(plain(name)) > 1]
    faults = [
        unknown and f"The model has no output for the columns {unknown}: rename or drop them.",
        absent
        and f"The outputs {absent} have no column: give each one, of NaN if it was not seen.",
        repeated and f"The outputs {repeated} have several columns each: keep one.",
    ]
    if any(faults):
        said = " ".join(fault for fault in faults if isinstance(fault, str))
        raise ValueError(f"The data's columns do not match the model's outputs {names}. {said}")
    return [columns[given.index(name)][1] for name in wanted]


def _rows(title: str, part: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Give the observations of one output as the rows of a matrix."""
    array, size = _numbers(title, part), int(np.prod(shape))
    if array.shape == shape:
        return array.reshape(1, size)
    if array.shape[1:] == shape or (size == 1 and array.shape[1:] in ((), (1,))):
        return array.reshape(-1, size)
    if array.shape == (*shape, 1):  # This is one series, as a frame's only column.
        return array.reshape(1, size)
    raise ValueError(
        f"{title} has the shape {array.shape}, but that output has the shape {shape}. Give one "
        "observation in that shape, or several along a new first axis."
    )


def _numbers(title: str, part: Any) -> np.ndarray:
    if np.ma.isMaskedArray(part):
        part = np.ma.filled(part.astype(float), np.nan)
    elif hasattr(part, "isna"):  # A frame has several marks for a missing value.
        part = np.where(part.isna(), np.nan, part.to_numpy(object))
    is_plain = getattr(getattr(part, "dtype", None), "kind", "O") in "biuf"
    array = np.asarray(part, float if is_plain else object)
    for index in () if is_plain else np.ndindex(array.shape):
        value = array[index]
        if not (value is None or isinstance(value, numbers.Real | np.bool_) or _is_scalar(value)):
            what = "the text" if isinstance(value, str) else "the value"
            raise TypeError(
                f"{title} has {what} {value!r} among its numbers, at position {list(index)}. Give "
                "numbers in rows of one length, with NaN for a missing value."
            )
    if np.isinf(array := array.astype(float)).any():
        raise ValueError(f"{title} has an infinite value. If it stands for a missing one, use NaN.")
    return array


def _is_scalar(value: Any) -> bool:
    return isinstance(value, jax.Array) and not value.shape
