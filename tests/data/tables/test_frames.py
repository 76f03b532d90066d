"""Frames as users have them give the clean frame's result."""

import io
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import mtdesign as mt
from tests.experiments import MIXED, assert_same, experiment, fit, quietly

FORMULA = "y ~ arm + z + g + block(block) + cluster(cluster, size=size)"


@pytest.fixture(scope="module")
def clean():
    data = experiment([(1, 1, 1)] * 24, members=3, lost=0.1)
    return data.assign(arm=np.array(["a", "b", "c"])[data.arm])


def stata(data):
    file = io.BytesIO()
    labels = {"block": {0: "first", 5: "sixth"}}
    data.astype({"arm": "category"}).to_stata(
        file, write_index=False, value_labels=labels
    )
    file.seek(0)
    return pd.read_stata(file)


def with_empty_rows(data):
    return data.reindex([-1, *data.index[:9], -2, *data.index[9:], -3])


FORMS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionary": lambda d: d.astype(
        {"arm": pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))}
    ),
    "objects": lambda d: d.astype(object),
    "categorical": lambda d: d.astype(
        dict.fromkeys(["arm", "block", "cluster", "g", "y"], "category")
    ),
    "unused categories": lambda d: d.assign(
        arm=pd.Categorical(d.arm, ["unused", "a", "b", "c"]),
        block=pd.Categorical(d.block, range(-5, 99)),
        g=pd.Categorical(d.g, ["x", "f", "m"]),
    ),
    "stata": stata,
    "numbers as text": lambda d: d.astype(object).where(d.notna(), "").map(str),
    "text ids": lambda d: d.assign(
        block="B" + d.block.astype(str), cluster="s-" + d.cluster.astype(str)
    ),
    "nested text ids": lambda d: d.assign(
        block=[f"v{b // 11}p{b % 11}" for b in d.block]
    ),
    "signed decimal text ids": lambda d: d.assign(
        block=((d.block - 9) / 4).astype(str)
    ),
    "float ids": lambda d: d.assign(block=d.block / 10, cluster=d.cluster * 1e15),
    "date ids": lambda d: d.assign(
        block=pd.Timestamp("2020-01-01") + pd.to_timedelta(d.block, "D")
    ),
    "large ids": lambda d: d.assign(
        block=d.block + 2**62, cluster=d.cluster.astype("uint64") + 2**63
    ),
    "huge ids": lambda d: d.assign(block=[10**30 + int(b) for b in d.block]),
    "narrow ids": lambda d: d.assign(block=(d.block * 10 - 120).astype("int8")),
    "ids now text, now numbers": lambda d: d.assign(
        block=[b if i % 2 else str(b) for i, b in enumerate(d.block)]
    ),
    "duplicate index": lambda d: d.set_axis([7] * len(d)),
    "multi-level index": lambda d: d.set_index(["block", "g"], drop=False),
    "columns in the index": lambda d: d.set_index(["block", "cluster"]),
    "empty rows": with_empty_rows,
    "blank rows": lambda d: with_empty_rows(d).fillna({"arm": "", "g": " "}),
    "unused duplicate columns": lambda d: pd.concat([d, d[["v"]]], axis=1),
    "polars": pl.from_pandas,
    "polars lazy, with nulls": lambda d: pl.from_pandas(
        with_empty_rows(d).convert_dtypes()
    ).lazy(),
    "polars enum": lambda d: pl.from_pandas(d).cast(
        {"arm": pl.Enum(["a", "b", "c"]), "g": pl.Categorical}
    ),
    "arrow table": pa.Table.from_pandas,
    "dict": lambda d: d.to_dict("list"),
}


@pytest.mark.parametrize("form", FORMS)
def test_same_result(clean, form):
    expected, actual = (
        quietly(fit, clean, FORMULA),
        quietly(fit, FORMS[form](clean), FORMULA),
    )
    assert list(actual.params.index) == ["arm[T.b]", "arm[T.c]"]
    assert (actual.nobs, actual.n_blocks) == (expected.nobs, expected.n_blocks)
    assert_same(actual, expected)
    assert_same(quietly(actual.by, "g"), quietly(expected.by, "g"))


@pytest.mark.parametrize(
    "form", ["nullable", "arrow", "numbers as text", "stata", "empty rows"]
)
def test_transforms_see_plain_numbers(clean, form):
    formula = (
        "np.exp(y / 9) ~ arm + center(z) + I(size**3) + C(size > 40):v + block(block)"
    )
    assert_same(quietly(fit, FORMS[form](clean), formula), quietly(fit, clean, formula))


@pytest.mark.parametrize("dtype", [bool, "boolean", "bool[pyarrow]", object])
def test_booleans(dtype):
    data = experiment([(1, 1)] * 20).assign(y=lambda d: d.y > 0, z=lambda d: d.z > 0)
    formula = "y ~ arm + z + block(block)"
    flags = data.astype({"arm": bool}).astype(dict.fromkeys(["y", "z", "arm"], dtype))
    assert list(fit(flags, formula).params.index) == ["arm[T.True]"]
    assert_same(fit(flags, formula), fit(data.astype({"y": int, "z": int}), formula))


def test_block_labels_reused_across_sites(clean):
    reused = clean.assign(site=clean.block // 12, pair=clean.block % 12)
    for term in ("block(site, pair)", "block(site:pair)"):
        formula = FORMULA.replace("block(block)", term)
        assert_same(quietly(fit, reused, formula), quietly(fit, clean, FORMULA))


@pytest.mark.parametrize("encoding", ["NFC", "NFD"])
def test_names_with_spaces_and_accents(clean, encoding):
    names = {
        "y": "net income",
        "arm": "tratamiento_año",
        "block": "n° bloc",
        "z": "âge",
        "size": "class size",
    }
    renamed = clean.rename(
        columns={k: unicodedata.normalize(encoding, v) for k, v in names.items()}
    )
    formula = (
        'Q("net income") ~ tratamiento_año + âge + g + block(Q("n° bloc"))'
        ' + cluster(cluster, size=Q("class size"))'
    )
    assert_same(quietly(fit, renamed, formula), quietly(fit, clean, FORMULA))


def test_a_categorical_sets_the_block_order():
    data = experiment([(1, 1)] * 12)
    names = list("qwertyuiopas")
    labelled = data.assign(block=pd.Categorical(np.array(names)[data.block], names))
    assert_same(fit(labelled), fit(data))
    assert not np.allclose(fit(labelled.astype({"block": str})).bse, fit(data).bse)


def test_dates_as_a_covariate():
    data = experiment(MIXED).assign(days=lambda d: d["size"])
    dated = data.assign(
        days=pd.Timestamp("2021-03-01") + pd.to_timedelta(data.days, "D")
    )
    formula = "y ~ arm + days + block(block)"
    assert_same(fit(dated, formula), fit(data, formula))
    elapsed = dated.assign(days=dated.days - dated.days.min())
    assert_same(fit(elapsed, formula), fit(data, formula))


def test_the_callers_data_are_neither_changed_nor_watched(clean):
    data = clean.copy()
    model = quietly(mt.MatchedTuplesModel.from_formula, FORMULA, data)
    pd.testing.assert_frame_equal(data, clean)
    data.loc[:, "y"] = 0.0
    del data["g"]
    assert_allclose(
        model.fit().by("g").params, quietly(fit, clean, FORMULA).by("g").params
    )
