"""Options far beyond any experiment are refused, or cost nothing."""

import pytest

import mtdesign as mt

FIRMS = mt.datasets.baseline(8).assign(t=[0, 1] * 4)


def minimax(function_class, **options):
    return mt.match_minimax(FIRMS, "age + income", function_class, **options)


@pytest.mark.parametrize(
    ("call", "option"),
    [
        (lambda: mt.minimax_allocation([10**30, 4]), "sizes"),
        (lambda: mt.minimax_allocation([10**400, 4]), "sizes"),
        (lambda: mt.Lipschitz(1e200), "constant"),
        (lambda: minimax(mt.BoundedLinear(0, 1e200)), "upper"),
        (lambda: minimax(mt.LipschitzIndex(1e200)), "coefficients"),
        (lambda: minimax(mt.Vertices([1e200] + [0] * 7)), "values"),
        (lambda: mt.Scheme("strata", "x", n_strata=10**12), "n_strata"),
        (
            lambda: mt.match_from_pilot(
                FIRMS, "profit ~ t + age", FIRMS, treated_fraction=1e-300
            ),
            "treated_fraction",
        ),
    ],
)
def test_the_refusal_names_the_option(call, option):
    with pytest.raises(mt.MtdesignError, match=option):
        call()


def test_no_block_is_larger_than_the_sample():
    huge, whole = (
        minimax(mt.BoundedLinear(), method="bounded", max_size=size)
        for size in (10**30, 8)
    )
    assert huge.labels.equals(whole.labels)
