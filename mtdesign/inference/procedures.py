"""The values of `cov_type`, and which of them a design offers."""

from mtdesign.estimation.naive import Effects, Errors

EXACT_FORMS = {
    "exact-arm": "arm",
    "exact-contrast": "contrast",
    "exact-sum": "sum",
    "exact-small": "small",
}
NAIVE: dict[str, tuple[Effects, Errors]] = {
    "nonrobust": ("pooled", "nonrobust"),
    "HC0": ("pooled", "HC0"),
    "HC1": ("pooled", "HC1"),
    "CR": ("pooled", "cluster"),
    "PCVE": ("pooled", "block"),
    "BCVE": ("pooled", "block"),
    "FE-nonrobust": ("fixed", "nonrobust"),
    "FE-HC0": ("fixed", "HC0"),
    "FE-HC1": ("fixed", "HC1"),
    "FE-CR": ("fixed", "cluster"),
    "SAT-nonrobust": ("saturated", "nonrobust"),
    "SAT-HC1": ("saturated", "HC1"),
}


def available(stratified: bool) -> list[str]:
    """List the names that `fit` accepts."""
    if stratified:
        return ["exact", "exact-small", *NAIVE]
    return ["exact", *EXACT_FORMS, *(n for n in NAIVE if not n.startswith("SAT"))]


def compared(stratified: bool, clustered: bool) -> list[str]:
    """List the procedures in `compare`, leaving out those that repeat another."""
    repeats = {"exact-arm", "exact-contrast", "exact-sum", "BCVE"}
    repeats |= set() if clustered else {"CR", "FE-CR"}
    return [name for name in available(stratified) if name not in repeats]


def summarized(stratified: bool, clustered: bool) -> list[str]:
    """List the commonest naive procedures, which the summary shows."""
    if clustered:
        return ["HC1", "CR", "FE-CR"] if stratified else ["HC1", "CR", "PCVE", "FE-CR"]
    if stratified:
        return ["HC1", "FE-nonrobust", "FE-HC1", "SAT-HC1"]
    return ["HC1", "PCVE", "FE-nonrobust", "FE-HC1"]
