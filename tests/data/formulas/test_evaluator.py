"""Expressions give what patsy gives, and what a column computed beforehand gives."""

import pickle
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats  # noqa: F401 (the formulas use it)

import mtdesign as mt
from mtdesign.data.formulas.evaluator import Evaluator
from mtdesign.data.formulas.features import read_features
from mtdesign.data.formulas.parsing import parse_terms
from tests.experiments import assert_same, quietly

N = 60
YEARS = {"lo": 8, "mid": 12, "hi": 16}


def sample(seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"pair": np.arange(N) // 2, "t": np.tile([0, 1], N // 2)})
    data["x"], data["z"], data["y"], gappy = rng.normal(size=(4, N))
    data["a"] = np.where(np.arange(N) % 9 == 4, np.nan, gappy)
    data["k"] = rng.permutation(np.arange(N) % 5 + 1)
    data["s"], data["u"] = (rng.permutation(list(YEARS) * (N // 3)) for _ in "su")
    data["code"] = rng.permutation(["01", "02", "10"] * (N // 3))
    data["town"] = data.s.mask(np.arange(N) % 11 == 3)
    return data


def impute(values):
    return values.fillna(0)


def fit(formula, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mt.MtdesignWarning)
        return mt.MatchedTuplesModel.from_formula(formula, data, **options).fit()


GRAMMAR = {
    "number": [
        *("x", "z", "a", "k", 'Q("z")', "s.map(YEARS).astype(float)"),
        *("s.str.len()", "code.astype(int)", "impute(a)", "a.fillna(x)"),
        "({number} + {number})",
        "({number} * {number})",
        "({number} - 2 * {number})",
        "({number} * {flag})",
        "{number}.abs()",
        "{number}.rank()",
        "{number}.shift()",
        "{number}.clip(0, 1)",
        "{number}.where({flag})",
        "{number}.groupby(pair).transform('max')",
        "({number} - x.median())",
        "np.tanh({number})",
        "np.sqrt(np.abs({number}))",
    ],
    "flag": [
        *('(code == "01")', "s.isin(['lo', 'hi'])", "a.isna()", "(s == u)"),
        *("town.notna()", "code.str.startswith('0')", "(k % 2 == 0)"),
        "({number} > 0.5)",
        "({flag} | {flag})",
        "({flag} & ~{flag})",
        "({text} != 'mid')",
    ],
    "text": [
        *("s", "town", "code.str[0]", "s.str.upper()", "k.astype(str)"),
        "({text} + '_' + u.astype(str))",
        "{text}.astype(object).fillna('unknown')",
        "{flag}.map({{True: 'yes', False: 'no'}})",
    ],
}
TOPS = [
    *("I({number})",) * 4,
    "np.where({flag}, {number}, 0)",
    "I({flag})",
    "I({text})",
    "C({text})",
    "C({text}, Sum)",
    "I({number}):C({flag})",
]
TEXT = ["s", "u", "code", "town"]
DTYPES = {
    "default": lambda d: d,
    "object": lambda d: d.astype(dict.fromkeys(TEXT, object)),
    "category": lambda d: d.astype({"s": "category", "code": "category"}).assign(
        s=lambda d: d.s.cat.reorder_categories(list(YEARS))
    ),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "narrow": lambda d: d.astype({"k": "int32", "x": "float32"}),
}
INDEXES = {
    "range": lambda d: d,
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "text": lambda d: d.set_axis([f"r{i}" for i in range(N)][::-1]),
    "duplicate": lambda d: d.set_axis(np.arange(N) % 7),
    "levels": lambda d: d.set_axis(pd.MultiIndex.from_arrays([d.index % 2, d.index])),
}


def expand(template, rng, depth=3):
    class Draw(dict):
        def __missing__(self, kind):
            rules = [r for r in GRAMMAR[kind] if depth or "{" not in r]
            return expand(rules[rng.integers(len(rules))], rng, depth - 1)

    return template.format_map(Draw())


def ours(term, data):
    """The rows that have a term, and its columns there."""
    evaluator, terms = Evaluator(data), parse_terms(term)
    evaluator.declare_covariates(terms)
    rows = np.ones(len(data), dtype=bool)
    for code in (code for term in terms for code in term):
        for _, gap in evaluator.missing(code):
            rows &= ~gap
    return rows, evaluator.matrix(terms, rows)[0]


def computed(code, data):
    names = dict(data.items())
    helpers = {"Q": names.get, "I": lambda v: v, "C": lambda v, *_: v, "Sum": 0}
    return eval(code, globals() | helpers | names)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("dtype", DTYPES)
def test_random_expressions(dtype, index):
    rng = np.random.default_rng([list(DTYPES).index(dtype), list(INDEXES).index(index)])
    data = INDEXES[index](DTYPES[dtype](sample()))
    n_patsy = n_columns = 0
    for top in TOPS:
        term = expand(top, rng)
        try:
            expected = patsy.dmatrix(f"{term} + place", data.assign(place=range(N)))
        except (patsy.PatsyError, TypeError):
            expected = None  # as on most nullable and Arrow columns
        if expected is not None and len(expected):
            rows, values = ours(term, data)
            place = expected.design_info.column_name_indexes["place"]
            assert_array_equal(np.flatnonzero(rows), expected[:, place], term)
            others = np.delete(expected, [0, place], axis=1)
            if others.shape == values.shape:
                assert_allclose(values, others, atol=1e-12, err_msg=term)
                n_patsy += 1
            else:
                # patsy gives columns to categories that no analysed row has.
                both = np.column_stack([np.ones(len(values)), values, others])
                assert np.linalg.matrix_rank(both) == np.linalg.matrix_rank(
                    both[:, : values.shape[1] + 1]
                ), term
        if ":C(" in term:
            continue
        try:
            beforehand = data.assign(v=computed(term, data))
        except (TypeError, ValueError, NotImplementedError):
            continue
        name = "C(v, Sum)" if "Sum" in top else "C(v)" if "text" in top else "v"
        if beforehand.v.notna().any():
            for got, wanted in zip(
                ours(term, data), ours(name, beforehand), strict=True
            ):
                assert_allclose(got, wanted, atol=1e-12, err_msg=term)
            n_columns += 1
    assert n_columns >= 5 and (n_patsy >= 5 or dtype in ("nullable", "arrow"))


@pytest.mark.parametrize("dtype", DTYPES)
def test_every_place_that_takes_an_expression(dtype):
    data = INDEXES["shuffled"](DTYPES[dtype](sample()))
    data["grant"] = np.array(["none", "cash"])[data.t.to_numpy(int)]
    data["label"] = [f"{p // 20 + 1}.{p % 20 + 1}" for p in data.pair]
    codes = {
        "y1": 'I(y * (code != "01"))',
        "t1": "grant.map({'cash': 1, 'none': 0})",
        "x1": "impute(a)",
        "b1": "label.str.strip()",
        "c1": "I(label + grant)",
        "n1": "s.map(YEARS).astype(int) * k",
        "d1": "I((grant == 'cash') & (code != '10'))",
        "m1": "code.str.count('0')",
        "g1": "(code == '01') | (x > 0.5)",
    }
    plain = data.astype({"y": float, "x": float, "code": object, "grant": object})
    beforehand = data.assign(**{n: computed(code, plain) for n, code in codes.items()})
    formula = "{y1} ~ {t1} + {x1} + block({b1}) + cluster({c1}, size={n1})"

    def fits(names, frame):
        options = {"takeup": names["d1"], "match_on": names["m1"]}
        plain = fit(formula.format(**names), frame)
        return (
            plain,
            fit(formula.format(**names), frame, **options),
            quietly(plain.by, names["g1"]),
        )

    for actual, expected in zip(
        fits(codes, data), fits({n: n for n in codes}, beforehand), strict=True
    ):
        assert actual.n_blocks == N // 2
        assert_same(actual, expected)


def test_a_mapped_factor_keeps_its_sign():
    data = sample().assign(quad=np.arange(N) // 4)
    data["grant"] = np.tile(["cash", "cash", "none", "none"], N // 4)
    formula = "y ~ grant.map({'cash': 1, 'none': 0}) * t + block(quad)"
    results = quietly(mt.FactorialBlocked.from_formula(formula, data).fit)
    means = data.groupby("grant").y.mean()
    assert results.params.iloc[0] == pytest.approx(means["cash"] - means["none"])


def test_design_functions_take_expressions():
    data = sample()
    draws = [
        mt.randomize(frame, [0, 1], match_on=on, within=within, rng=1).frame.arm
        for frame, on, within in (
            (data, "s.map(YEARS) + impute(a)", "I(code == '01')"),
            (
                data.assign(e=data.s.map(YEARS), f=impute(data.a), w=data.code == "01"),
                "e + f",
                "w",
            ),
        )
    ]
    assert draws[0].equals(draws[1])


@pytest.mark.parametrize(
    "term",
    [
        "center(a)",
        "standardize(np.exp(a))",
        "bs(a, df=4)",
        "cr(a, df=3)",
        "stats.zscore(a)",
        "I(a - np.median(a))",
        "np.round(a).astype(int)",
        "a.map(round)",
    ],
)
@pytest.mark.parametrize("dtype", ["default", "nullable", "arrow"])
def test_one_gap_does_not_spoil_a_transform(term, dtype):
    data = sample()
    rows, values = ours(term, DTYPES[dtype](data))
    assert_array_equal(rows, data.a.notna())
    assert_allclose(values, patsy.dmatrix(term, data[rows])[:, 1:], atol=1e-12)


def test_a_transform_skips_infinities_in_rows_that_are_lost():
    data = sample().assign(w=lambda d: np.exp(d.x))
    data.loc[0, ["w", "y"]] = 0, np.nan
    formula = "y ~ t + {} + block(pair)"
    assert_same(
        fit(formula.format("center(np.log(w))"), data), fit(formula.format("x"), data)
    )
    with pytest.raises(mt.DataError, match=r"undefined in row 0\."):
        fit(formula.format("center(np.log(w))"), data.fillna({"y": 1}))


def double(values):
    return 2 * values


@pytest.mark.parametrize(
    "term",
    [
        *("I(2 * k)", "I(x - z)", "I(-x)", "I(x)", "I(k == 3)", "I(x < z)"),
        *("np.exp(x)", "center(a)", "x.rank()", "I(x / x.max())", "x.shift()"),
        *("a.fillna(0)", "a.isna()", "k.isin([1, 2])", "k.map({1: 0.5, 2: 1})"),
        *("double(k)", "k.map(lambda v: v == 2)", "np.where(x > 0, z, 0)"),
        *("x.groupby(s).transform('max')", "np.maximum(x, z)", "x.between(0, 1)"),
        *(
            "pd.qcut(x, 3, labels=False)",
            "x.clip(upper=0)",
            "x.mul(z)",
            "I(x.values * 2)",
            "np.column_stack([x, a])",
        ),
    ],
)
@pytest.mark.parametrize("holder", ["text", "objects"])
@pytest.mark.filterwarnings("ignore::mtdesign.MtdesignWarning")
def test_numbers_held_as_text_are_numbers_to_arithmetic(term, holder):
    data = sample()
    held = data.astype(object)
    if holder == "text":
        held = held.where(data.notna(), "").map(str)
    for got, wanted in zip(ours(term, held), ours(term, data), strict=True):
        assert_allclose(got, wanted, atol=1e-12)


@pytest.mark.parametrize("term", ["I(2 * k)", "np.log(k)", "I(k == 1)", "center(k)"])
@pytest.mark.parametrize(("stray", "message"), [("n/a", "na_values"), ("1,5", "comma")])
def test_stray_text_among_numbers_is_named(term, stray, message):
    data = sample().assign(k=lambda d: d.k.astype(str).replace("2", stray))
    with pytest.raises(mt.DataError, match=f"'k'.*'{stray}'.*{message}"):
        ours(term, data)
    assert_array_equal(ours("I(k == '1')", data)[1][:, 0], sample().k == 1)


def test_adding_two_columns_of_digits():
    data = sample().assign(d=lambda d: d.k.astype(str))
    with pytest.warns(mt.MtdesignWarning, match="patsy would join"):
        assert_allclose(ours("I(d + code)", data)[1][:, 0], data.k + data.code.map(int))
    expected = patsy.dmatrix("C(d + code)", data)[:, 1:]
    assert_array_equal(ours("C(d + code)", data)[1], expected)


def is_first(values):
    return values == "01"


@pytest.mark.parametrize(
    "term",
    [
        *("is_first(code)", "code.map({'01': 1, '02': 5, '10': 2})", "code.map(len)"),
        *("code.isin(['01'])", "code.replace('01', '02')", "I(code.shift() == '10')"),
        *("I(code > '01')", "np.where(code == '01', 'a', 'b')", "code.map(table)"),
        *("code.str[1].map(int)", "code.str.split('0').str.len()", "I(x.values[::-1])"),
        *("C(code, levels=['10', '02', '01'])", "C(C(s, Poly))", "I(x * Q('k'))"),
        *("pd.cut(x, 3)", "I(np.c_[x, z][:, 1])", "np.column_stack([x, z])"),
    ],
)
@pytest.mark.filterwarnings("ignore::mtdesign.MtdesignWarning")
def test_codes_held_as_text_are_text(term, monkeypatch):
    monkeypatch.setitem(globals(), "table", pd.Series([3, 1, 2], ["01", "02", "10"]))
    data = sample()
    expected = patsy.dmatrix(term, data)[:, 1:]
    assert_allclose(ours(term, data)[1], expected)


def test_narrow_integers_do_not_overflow():
    data = sample().assign(age=lambda d: (20 * d.k).astype("int8"))
    for dtype in ("int8", "uint8", "Int8", "int8[pyarrow]"):
        values = ours("I(age**2 - 5000)", data.astype({"age": dtype}))[1]
        assert_array_equal(values[:, 0], (20 * data.k) ** 2 - 5000)


@pytest.mark.parametrize(
    "outcome",
    [
        "I(a > 0)",
        "np.where(a > 0, 1, 0)",
        "a.between(0, 1)",
        "np.where(a * k, 1, 0)",
        "I((a > 0).astype(int))",
    ],
)
def test_a_lost_outcome_is_not_a_failure(outcome):
    data = sample()
    binary = pd.Series(computed(outcome, data), dtype=float).where(data.a.notna())
    assert_same(
        fit(f"{outcome} ~ t + block(pair)", data),
        fit("v ~ t + block(pair)", data.assign(v=binary)),
    )


@pytest.mark.parametrize(
    "outcome",
    [
        *(
            "I((a > 0) & a.notna())",
            "I(a.fillna(0) > 0)",
            "impute(a)",
            "np.nan_to_num(a)",
        ),
        *("np.where(a.isna(), 0, a > 0)", "I((a > 0).fillna(False))"),
    ],
)
def test_an_outcome_that_fills_its_gaps_keeps_every_row_and_warns(outcome):
    with pytest.warns(mt.AttritionWarning, match="an outcome to 7 rows with no 'a'"):
        model = mt.MatchedTuplesModel.from_formula(
            f"{outcome} ~ t + block(pair)", sample()
        )
    assert quietly(model.fit).nobs == N


def test_an_answer_to_a_gap_is_never_silent():
    data = sample()
    with pytest.warns(mt.MtdesignWarning, match="yes or no in 7 rows with no 'a'"):
        assert ours("I(a > 0)", data)[0].all()
    with pytest.warns(mt.MtdesignWarning, match="yes or no in 7 rows"):
        fit("y ~ t + block(pair)", data).by("a > 0")
    with pytest.warns(mt.MtdesignWarning, match="yes or no in 7 rows"):
        list(Evaluator(data).missing("a.map(lambda v: v > 0)"))
    with pytest.raises(mt.DataError, match=r"arm label .* is missing in rows 4, 13"):
        fit("y ~ I(dose > 0) + block(pair)", data.assign(dose=data.t + 0 * data.a))
    with pytest.raises(mt.DataError, match=r"block label .* is missing in rows 4, 13"):
        fit("y ~ t + block(b.astype(str))", data.assign(b=data.pair + 0 * data.a))


@pytest.mark.parametrize("dtype", ["nullable", "arrow"])
def test_nullable_gaps_stay_missing_unless_asked_for(dtype):
    plain = sample()
    data = DTYPES[dtype](plain)
    # pandas 2 itself turns an Arrow gap into NaN, which compares as False.
    known = (np.tanh(data.a) > 0).notna()
    assert_array_equal(quietly(ours, "I(np.tanh(a) > 0)", data)[0], known)
    values = ours("np.where(np.isfinite(a), a, 0)", data)[1]
    assert_array_equal(values[:, 0], plain.a.fillna(0))


def test_blank_lines_stay_empty_rows():
    data = sample()
    formula = "y.fillna(0) ~ I(t > 0) + a.fillna(z) + I(x > 0) + block(pair)"
    assert_same(fit(formula, data.reindex(range(-2, N + 2))), fit(formula, data))


def test_subgroups_may_fill_their_gaps():
    data = sample().assign(town=lambda d: d.town.mask(d.index < 12))
    results = fit("y ~ t + block(pair)", data.assign(v=data.town.fillna("unknown")))
    assert_same(quietly(results.by, "town.fillna('unknown')"), quietly(results.by, "v"))


def test_a_result_follows_its_index():
    data = INDEXES["shuffled"](sample())
    for term in ("x.sort_values()", "pd.Series(x.to_numpy())"):
        assert_array_equal(ours(term, data)[1][:, 0], data.x)
    assert_array_equal(ours("a.dropna()", data)[0], data.a.notna())
    for term in ("x.groupby(s).mean()", "x.mean()", "x.to_numpy()[1:]"):
        with pytest.raises(mt.FormulaError, match="a value for each"):
            ours(term, data)


def test_variables_and_lookups():
    data = sample().assign(id=range(N), I=0, C=1).rename(columns={"z": "my z"})
    scope = {"name": "my z", "table": data["my z"], "array": data["my z"].to_numpy()}

    def values(term, frame):
        return Evaluator(frame, scope).matrix(parse_terms(term), None)[0][:, 0]

    shuffled = INDEXES["shuffled"](data)
    for term in ("Q(name)", "I(1 * Q(name))", "id.map(table)", "array[id]"):
        assert_array_equal(values(term, shuffled), shuffled["my z"])
    for term in ("I(table + 0 * x)", "I(array + 0 * x)"):
        assert_array_equal(values(term, data), data["my z"])
        with pytest.raises(mt.FormulaError, match="Add it to the data"):
            values(term, shuffled)


def test_eval_env():
    data, factor = sample(), 2

    def inner(eval_env):
        factor = 3
        evaluator = Evaluator(data, eval_env)
        return evaluator.numbers("factor * k", None, "outcome")[0] / data.k[0], factor

    here = patsy.EvalEnvironment.capture()
    found = [inner(None), inner(0), inner(1), inner(here), inner({"factor": 5})]
    assert [value for value, _ in found] == [3, 3, factor, factor, 5]
    for bad, message in ((-1, "no column 'factor'"), ("x", "depth"), (999, "deeper")):
        with pytest.raises(mt.FormulaError, match=message):
            inner(bad)


def test_a_fit_holds_neither_the_frame_nor_the_scope():
    data, years = sample().assign(g=lambda d: d.x > 0), dict(YEARS)
    formula = "y ~ t + s.map(years) + block(pair)"
    model = mt.MatchedTuplesModel.from_formula(formula, data)
    before = quietly(model.fit().by, "g")
    years.clear()
    data.loc[:, "g"] = data.z > 0
    data.iloc[:9, data.columns.get_loc("y")] = 0
    assert_same(quietly(pickle.loads(pickle.dumps(model.fit())).by, "g"), before)


def test_a_function_cannot_change_the_callers_frame():
    def careless(values):
        values.iloc[0] = 99
        return values

    data = sample()
    read_features(Evaluator(data), parse_terms("careless(x)"))
    pd.testing.assert_frame_equal(data, sample())


@pytest.mark.parametrize(
    "term",
    [
        *("I(s - 1)", "x[99]", "s.map([1])", "np.log(s)", "I(x.nope)", "I(None)"),
        *("s.str.split('o')", "I(1j * x)", "C()", "Q()", "Q(1, 2)", "center()"),
        *("I({1: x})", "I(lambda: 1)", "C(s, levels=['lo'])", "C(s, 3)", "Q(nope)"),
        *("np.ones((60, 2, 2))", "x.to_frame().assign(b='a')", "I(2 * ratio(x, z))"),
    ],
)
@pytest.mark.parametrize(
    "formula",
    ["{} ~ t + block(pair)", "y ~ t + {} + block(pair)", "y ~ {} + block(pair)"],
)
def test_nonsense_raises_our_own_errors(term, formula):
    with pytest.raises(mt.MtdesignError):
        fit(formula.format(term), sample())
