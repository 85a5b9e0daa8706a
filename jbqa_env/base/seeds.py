"""Seeds: fresh ones for draws without any, and one that is kept for tests."""

import secrets

from jbqa_env.base.checks import whole_number

MAX_SEED = 2**53  # JSON and MATLAB hold whole numbers up to this exactly.
# Of the series on which methods are tested by default. No dataset or trainer takes such a seed.
TEST_SEED = 2**62


def given_or_fresh(seed: int | None) -> int:
    """The user's seed, or without one a seed that nobody else has drawn."""
    if seed is None:
        return secrets.randbelow(MAX_SEED)
    return whole_number("seed", seed, 0, MAX_SEED)


def given_or_test(seed: int | None) -> int:
    """The user's seed, or without one `TEST_SEED`."""
    return TEST_SEED if seed is None or seed == TEST_SEED else given_or_fresh(seed)
