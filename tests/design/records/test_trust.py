"""A file's formulas. Every marker here does no more than set a flag."""

import contextlib
import inspect
import pickle
import sys

import numpy as np
import pandas as pd
import pytest

import mtdesign as mt
from benchmarks.file_fuzzing import FLAG, MARKER
from mtdesign.blocking.allow_list import UntrustedFormulaError
from mtdesign.blocking.baseline import covariates
from tests.design.forging import forged, saved
from tests.design.kinds import FIRMS, LATER, drawn
from tests.experiments import quietly

CODE = f"I(x + 0 * {MARKER})"
DATA = FIRMS.assign(
    day=pd.date_range("2026-01-20", periods=61), **{"my x": FIRMS.x, "code": "12"}
)


def has_run():
    return vars(sys).pop(FLAG, None) is not None


def use_in_every_way(design, folder):
    for call in (
        lambda: (repr(design), repr(design.blocking), design._repr_html_()),
        design.balance,
        lambda: design.save(folder / "again.zip", overwrite=True),
        lambda: design.model("y", FIRMS[["id", "y"]]),
        lambda: design.model("y", FIRMS[["town", "y"]]),
        lambda: design.verify(FIRMS),
        lambda: design.extend(LATER),
        lambda: pickle.loads(pickle.dumps(design)).summary(),
        lambda: mt.randomize(FIRMS, [0, 1], blocks=design.blocking).summary(),
    ):
        with contextlib.suppress(mt.MtdesignError):
            quietly(call)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("pairs", {"match_on": CODE}),
        ("pairs", {"match_on": ["x", CODE]}),
        ("pairs", {"within": f"Q('sex' * {MARKER})"}),
        ("strata", {"within": ["edu", f"Q('sex' * {MARKER})"]}),
        ("caliper", {"caliper": {CODE: 1}}),
        ("caliper", {"apart": CODE}),
        ("clusters", {"cluster_size": CODE, "match_on_size": True}),
        ("match", {"on": CODE}),
        ("match", {"within": CODE}),
        ("match", {"caliper": {CODE: 1}}),
        ("pilot", {"on": CODE, "within": CODE}),
    ],
)
def test_no_call_runs_a_files_code(kind, options, tmp_path):
    def edit(record):
        holder = record["options"]
        (holder["blocks"] or holder).update(options)

    design = drawn(kind)
    path = forged(
        saved(design, tmp_path), record=edit, details=lambda d: d.update(balance=None)
    )
    loaded = mt.load_design(path)
    for opened in (loaded, mt.Design.from_record(design.frame, loaded.record)):
        assert opened.frame.equals(design.frame)
        use_in_every_way(opened, tmp_path)
    assert not has_run()


def test_code_that_is_a_column_only_in_the_file_does_not_run(tmp_path):
    # As a size that varies within clusters, the column is gone after a join by them.
    data = FIRMS.assign(**{CODE: FIRMS.x})
    design = mt.randomize(data, [0, 1], match_on=CODE, cluster="town", id="id", rng=0)
    path = forged(
        saved(design, tmp_path), record=lambda r: r["options"].update(cluster_size=CODE)
    )
    use_in_every_way(quietly(mt.load_design, path), tmp_path)
    assert not has_run()


def test_trust_runs_what_was_refused(tmp_path):
    design = mt.randomize(FIRMS, [0, 1], match_on=CODE, id="id", rng=0)
    path = saved(design, tmp_path)
    assert has_run()
    for reopen in (
        lambda **options: mt.load_design(path, **options),
        lambda **options: mt.Design.from_record(design.frame, design.record, **options),
    ):
        for call in (lambda d: d.verify(FIRMS), lambda d: d.extend(LATER)):
            with pytest.raises(mt.FormulaError, match="pass trust=True"):
                call(reopen())
            assert not has_run()
            assert call(reopen(trust=True)) and has_run()
        with pytest.raises(mt.FormulaError, match="True or False"):
            reopen(trust="False")
    untrusted = mt.Design.from_record(design.frame, design.record)
    assert "trust=True" in str(untrusted.summary())
    with pytest.warns(mt.MtdesignWarning, match="numeric columns instead.*trust=True"):
        assert "age" in untrusted.balance().index


def test_probabilities_that_rest_on_a_refused_formula_are_not_made_up(tmp_path):
    options = {"match_on": "age", "within": "x.gt(0)", "shares": {True: [2, 1]}}
    design = quietly(mt.randomize, FIRMS, [0, 1], id="id", rng=0, **options)
    assert design.frame.block.isna().any()
    untrusted = mt.Design.from_record(design.frame, design.record)
    assert "probabilities are unknown" in str(untrusted.summary())
    for call in (lambda: untrusted.model("y"), lambda: saved(untrusted, tmp_path)):
        with pytest.raises(mt.FormulaError, match="trust=True"):
            call()
    # A file holds the probabilities themselves.
    loaded = mt.load_design(saved(design, tmp_path))
    assert str(loaded.summary()) == str(design.summary())


@pytest.mark.parametrize(
    "formula",
    [
        "x + age + edu + sex + day + code",
        "x * sex + (x + age + y)**2 + C(age) + C(sex, levels=['m', 'f'])",
        "C(sex, Treatment('m')) + C(edu, Sum) + C(age, contrast=Sum(omit=0))",
        "np.log(age) + np.sqrt(abs(x)) + I(x**2) + I(age**(1/3)) + I(2**x)",
        "center(x) + standardize(age) + scale(y, ddof=1) + bs(x, df=4)",
        "Q('my x') + I(Q('my x') / age - 1) + np.power(x, 3) + np.square(y)",
        "I((age > 24) & (sex == 'f')) + np.where(x > 0, x, 0) + I(sex + sex)",
        "pd.qcut(x, 4) + pd.cut(age, [0, 24, np.inf], labels=False)",
        "x.fillna(x.median()) + x.rank(pct=True) + age.clip(upper=25)",
        "I((x - x.min()) / x.std()) + edu.isin(['low']) + code.astype(float)",
        "day.dt.month + sex.str.upper() + np.log(code) + np.round(x, 1)",
    ],
)
def test_an_allowed_formula_has_its_usual_values(formula):
    ours, usual = (
        covariates(DATA, formula, None, trusted) for trusted in (False, True)
    )
    assert ours.names == usual.names
    np.testing.assert_array_equal(ours.values, usual.values)


@pytest.mark.parametrize(
    "formula",
    [
        *("x.__class__", "np.load('f')", "x.to_csv()", "x.apply(print)", "len(x)"),
        *(
            "I([v for v in x])",
            "I((lambda: x)())",
            "I(f'{x}')",
            "I((z := x))",
            "I(x[0])",
        ),
        *("np.log(x, out=x)", "np.log(x, y)", "np.log(*[x])", "x.fillna(**{})"),
        *(
            "np.random.normal(x)",
            "pd.eval('x')",
            "Q('x' + '')",
            "C(x, print)",
            "C(sex, Treatment(print()))",
            "I(open)",
        ),
        *("I(x + DATA)", "np.\uff4coad('f')", "x.astype('U999999999')", "x.max().max"),
        # These would cost too much.
        *("I(x + 9**9**9)", "I(((x**9)**9)**9)", "I(age.max()**age.max())"),
        *("I(x + (1 << 10**10))", "I(sex * 10**9)", "I(code * 10**9)", "I('%9d' % x)"),
        *("I(age.astype(str) * 999)", "np.where(x > 0, 'a', 'b').max() * pd"),
        *("np.round(5, -10**9)", "pd.cut(x, 1000000000)", "bs(x, df=99999)"),
        *("I(bs(x, df=4) * x)", "C(id):C(x):C(y)", "*".join("abcdefghijklmnopqrst")),
        *("(" + "+".join("abcdefghijklmnopqrst") + ")**20", "I(" + "-" * 400 + "x)"),
        *("I(" + "sex+" * 20 + "sex)", "x+" * 6000 + "x", ["x"] * 5000),
        "+".join(f"bs(x + {n}, df=99)" for n in range(20)),
        "+".join(f"I(sex + sex + '{n}')" for n in range(20)),
        ":".join(f"C(x > {n})" for n in range(10, 40)),
        *("np.where(x > 0, sex.max(), 'a')", "np.where(x > 0, sex, sex).astype(str)"),
        *("I(x + np.mean(code))", f"np.where(x > 0, {10**30}**9, 0)", ["sex"] * 40),
        "I(x + " + "*".join(["9**99"] * 20) + ")",
        [f"{'scale(' * 20}x + {n}{')' * 20}" for n in range(20)],
    ],
    ids=lambda formula: str(formula)[:30],
)
def test_anything_else_is_refused(formula):
    with pytest.raises(UntrustedFormulaError, match="trust=True"):
        covariates(DATA, formula, None, trusted=False)


def test_one_long_label_is_not_repeated_in_many_columns():
    data = FIRMS.assign(sex=FIRMS.sex.replace("f", "f" * 10**6))
    assert len(covariates(data, "sex", None, trusted=False).names) == 2
    with pytest.raises(UntrustedFormulaError, match="labels are too long"):
        covariates(data, "sex:C(age)", None, trusted=False)


def test_calipers_share_one_budget():
    caliper = {f"{'scale(' * 20}x + {n}{')' * 20}": 9 for n in range(20)}
    design = drawn("caliper")
    record = design.record
    record["options"]["caliper"] = caliper
    with pytest.raises(UntrustedFormulaError, match="too many steps"):
        mt.Design.from_record(design.frame, record).verify(FIRMS)


def test_the_callers_scope_cannot_rebind_an_allowed_name(tmp_path):
    options = {"match_on": "center(x) + abs(y)", "within": "I(np.sign(x))", "id": "id"}
    path = saved(mt.randomize(FIRMS, [0, 1], rng=0, **options), tmp_path)
    script = """
design = mt.load_design(path)
design.summary(), design.model("y", FIRMS), design.extend(LATER, rng=0).summary()
report = design.verify(FIRMS)
"""
    calls = []

    class Spy:
        def __call__(self, values):
            calls.append(values)
            return values

        sign = __call__

    scope = dict.fromkeys(("center", "abs", "np", "I"), Spy())
    scope |= {"mt": mt, "path": path, "FIRMS": FIRMS, "LATER": LATER}
    quietly(exec, script, scope)
    assert scope["report"] and not calls


@pytest.mark.parametrize(
    ("name", "formula"),
    [("np", "np.round(x)"), ("float", "x.astype(float)"), ("abs", "I(abs(x) + abs)")],
)
def test_a_column_cannot_rebind_an_allowed_name(name, formula):
    with pytest.raises(UntrustedFormulaError, match="also the name of a column"):
        covariates(FIRMS.assign(**{name: 1.0}), formula, None, trusted=False)


def test_a_column_may_share_a_functions_name():
    found = covariates(FIRMS.assign(center=1, C=2), "center(x) + center", None, False)
    np.testing.assert_allclose(found.values[:, 0], FIRMS.x - FIRMS.x.mean())


def test_a_lacking_column_is_no_reason_to_trust(tmp_path):
    design = mt.load_design(saved(mt.randomize(FIRMS, [0, 1], match_on="x"), tmp_path))
    with pytest.raises(mt.FormulaError, match="no column 'x'") as caught:
        design.extend(LATER.drop(columns="x"))
    assert "trust" not in str(caught.value)


def test_no_function_assumes_that_a_formula_is_trusted():
    parameters = {
        f"{name}.{thing.__qualname__}": inspect.signature(thing).parameters["trusted"]
        for name, module in list(sys.modules.items())
        if name.startswith(("mtdesign.blocking.", "mtdesign.design."))
        for owner in vars(module).values()
        for thing in (vars(owner).values() if inspect.isclass(owner) else [owner])
        if inspect.isfunction(thing)
        and "trusted" in inspect.signature(thing).parameters
    }
    assert "mtdesign.design.draw_options.Plan.__init__" in parameters
    assert not [name for name, p in parameters.items() if p.default is not p.empty]
