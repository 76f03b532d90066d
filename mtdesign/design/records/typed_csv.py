"""A frame as plain CSV, with a JSON description that restores it exactly."""

import csv
import io
import re
from typing import Any

import numpy as np
import pandas as pd

from mtdesign.data.tables.values import is_categorical, parse_number
from mtdesign.design.spelling import FORMULA_SIGNS
from mtdesign.design.typed_json import decode, encode, zone_name

# Text that a CSV file cannot carry, or would not tell from a missing value.
_UNSAFE = re.compile("[\x00\r\ud800-\udfff]|^$")
_LONGEST_CELL = 100_000


def write_frame(frame: pd.DataFrame) -> tuple[bytes, dict[str, Any]]:
    """Return UTF-8 CSV and its description. A labelled index comes first."""
    index = frame.index
    levels = (
        []
        if isinstance(index, pd.RangeIndex) and index.name is None
        else range(index.nlevels)
    )
    columns = [
        pd.Series(
            index.get_level_values(i).array, dtype=index.get_level_values(i).dtype
        )
        for i in levels
    ]
    columns += [column for _, column in frame.items()]
    names = [
        f"_index_{i}" if index.names[i] is None else index.names[i] for i in levels
    ]
    cells, types = zip(*map(_write_column, columns), strict=True)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(_readable(str(name)) for name in [*names, *frame.columns])
    writer.writerows(zip(*cells, strict=True))
    described = {
        "types": list(types),
        "columns": _write_index(frame.columns),
        "index": _write_index(index, with_values=False),
    }
    return text.getvalue().encode(), described


def read_frame(content: bytes, described: dict[str, Any]) -> pd.DataFrame:
    """Undo `write_frame`."""
    try:
        _, *rows = csv.reader(io.StringIO(content.decode(), newline=""))
    except csv.Error as error:
        raise ValueError(error) from error
    columns = [
        _read_column(list(cells), kind)
        for cells, kind in zip(zip(*rows, strict=True), described["types"], strict=True)
    ]
    labels = _read_index(described["columns"])
    n_levels = len(columns) - len(labels)
    frame = pd.concat(columns[n_levels:], axis=1).set_axis(labels, axis=1)
    if "range" in described["index"] and n_levels == 0:
        return frame.set_axis(_read_index(described["index"]))
    return frame.set_axis(_read_index(described["index"], columns[:n_levels]))


def _write_index(index: pd.Index, with_values: bool = True) -> dict[str, Any]:
    described: dict[str, Any] = {"names": encode(list(index.names))}
    if isinstance(index, pd.RangeIndex):
        return described | {"range": [index.start, index.stop, index.step]}
    described["is_multi"] = isinstance(index, pd.MultiIndex)
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        described["freq"] = index.freqstr
    if with_values:
        levels = [index.get_level_values(i) for i in range(index.nlevels)]
        described["levels"] = [
            list(_write_column(pd.Series(v.array, dtype=v.dtype))) for v in levels
        ]
    return described


def _read_index(
    described: dict[str, Any], levels: list[pd.Series] | None = None
) -> pd.Index:
    names = decode(described["names"])
    if "range" in described:
        return pd.RangeIndex(*described["range"], name=names[0])
    if levels is None:
        levels = [_read_column(*level) for level in described["levels"]]
    indexes = [pd.Index(v.array, dtype=v.dtype, tupleize_cols=False) for v in levels]
    if described["is_multi"]:
        return pd.MultiIndex.from_arrays(indexes, names=names)
    if described.get("freq"):
        indexes[0].freq = described["freq"]
    return indexes[0].set_names([names[0]])


def _write_column(column: pd.Series) -> tuple[list[str], dict[str, Any]]:
    """Return the cells, empty where a value is missing, and how to read them."""
    dtype = column.dtype
    described = _write_dtype(dtype)
    if is_categorical(column):
        texts = _category_texts(described)
        codes = column.cat.codes.to_numpy()
        if len(set(texts)) < len(texts):
            described["codes"] = codes.tolist()
        return np.array(texts, dtype=object)[codes].tolist(), described
    if _is_plain(dtype):
        # Shortest texts that read back exactly; for dates, ISO 8601.
        texts = [
            str(value)
            for value in (
                column.to_numpy()
                if isinstance(dtype, np.dtype) and dtype.kind == "f"
                else column
            )
        ]
        return [
            "" if gap else text for text, gap in zip(texts, column.isna(), strict=True)
        ], described

    values, is_gap = column.tolist(), column.isna().tolist()
    blank = described["blank"] = encode(
        next((v for v, gap in zip(values, is_gap, strict=True) if gap), None)
    )
    texts, others = [], {}
    for row, (value, gap) in enumerate(zip(values, is_gap, strict=True)):
        texts.append("" if gap else _readable(str(value)))
        is_text = isinstance(value, str) and texts[-1] == value != ""
        if not is_text and not (gap and encode(value) == blank):
            others[str(row)] = encode(value)
    return texts, described | {"not_text": others}


def _read_column(cells: list[str], described: dict[str, Any]) -> pd.Series:
    dtype = _read_dtype(described)
    if isinstance(dtype, pd.CategoricalDtype):
        places = {
            text: place for place, text in enumerate(_category_texts(described))
        } | {"": -1}
        codes = described.get("codes") or [places[cell] for cell in cells]
        return pd.Series(pd.Categorical.from_codes(codes, dtype=dtype))
    if "not_text" in described:
        values = np.empty(len(cells), dtype=object)
        blank = decode(described["blank"])
        values[:] = [cell or blank for cell in cells]
        for row, value in described["not_text"].items():
            values[int(row)] = decode(value)
        column = pd.Series(values, dtype=object)
        return (
            column
            if dtype == np.dtype(object)
            else pd.Series(pd.array(values, dtype=dtype))
        )
    if isinstance(dtype, pd.DatetimeTZDtype):
        stamps = [
            pd.Timestamp(cell).tz_convert(dtype.tz) if cell else pd.NaT
            for cell in cells
        ]
        return pd.Series(stamps, dtype=dtype)
    if dtype.kind in "Mm":
        return pd.Series([cell or None for cell in cells], dtype=dtype)
    parse = {"b": "True".__eq__, "f": float}.get(dtype.kind, int)
    return pd.Series([parse(cell) if cell else None for cell in cells], dtype=dtype)


def _is_plain(dtype: Any) -> bool:
    if dtype.kind in "Mm":
        return isinstance(dtype, np.dtype | pd.DatetimeTZDtype)
    return dtype.kind in "biuf" and not isinstance(dtype, pd.SparseDtype)


def _readable(text: str) -> str:
    """Fit text for a cell. An apostrophe keeps a spreadsheet from running it."""
    text = _UNSAFE.sub("", text[:_LONGEST_CELL])
    is_formula = text.lstrip().startswith(FORMULA_SIGNS) and parse_number(text) is None
    return "'" * is_formula + text


def _category_texts(described: dict[str, Any]) -> list[str]:
    """Each category's cell, and last that of a missing value."""
    categories = described["categories"]
    if "range" in categories:
        return [*map(str, range(*categories["range"])), ""]
    parts = zip(*(cells for cells, _ in categories["levels"]), strict=True)
    return [*map(", ".join, parts), ""]


def _write_dtype(dtype: Any) -> dict[str, Any]:
    if isinstance(dtype, pd.CategoricalDtype):
        return {
            "dtype": "category",
            "ordered": bool(dtype.ordered),
            "categories": _write_index(dtype.categories),
        }
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {"dtype": f"datetime64[{dtype.unit}]", "zone": zone_name(dtype.tz)}
    if isinstance(dtype, pd.StringDtype):
        return {
            "dtype": "string" if dtype.na_value is pd.NA else "str",
            "storage": dtype.storage,
        }
    if isinstance(dtype, pd.ArrowDtype) and str(dtype) == "string[pyarrow]":
        # To pandas that name means another dtype.
        return {"dtype": "utf8[pyarrow]"}
    return {"dtype": str(dtype)}


def _read_dtype(described: dict[str, Any]) -> Any:
    """Make the dtype, or object where this installation has nothing like it."""
    name = described["dtype"]
    if name == "category":
        return pd.CategoricalDtype(
            _read_index(described["categories"]), described["ordered"]
        )
    if "zone" in described:
        return pd.DatetimeTZDtype(np.datetime_data(name)[0], described["zone"])
    try:
        if name == "str":
            return pd.StringDtype(described["storage"], na_value=np.nan)
        if name == "string":
            return pd.StringDtype(described["storage"])
        return pd.api.types.pandas_dtype(name)
    except (ImportError, NameError, NotImplementedError, TypeError, ValueError):
        if "not_text" in described:
            return np.dtype(object)
        # Without pyarrow, pandas' own nullable type holds the same numbers.
        plain = np.dtype(
            {"float": "f4", "halffloat": "f4"}.get(
                stem := name.removesuffix("[pyarrow]"), stem
            )
        )
        return pd.array(np.zeros(1, dtype=plain)).dtype
