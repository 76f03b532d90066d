"""The table of checks on a fit's stated design."""

from collections.abc import Callable

from mtdesign._messages import Caution
from mtdesign.inference.target import Target

CHECKS: tuple[Callable[[Target, str], list[Caution]], ...] = ()


def design_cautions(target: Target, cov_type: str) -> list[Caution]:
    """Run every check. A fit warns of what they find, and its summary notes it."""
    return [caution for check in CHECKS for caution in check(target, cov_type)]
