"""Seeds: fresh ones for draws without any, and one that is kept for tests."""

import secrets

from jbqa_env.base.checks import whole_number

MAX_SEED = 2**53  # JSON and MATLAB hold whole numbers up to this exactly.
MAX_SIONNA_SEED = 2**31
# Of the series on which methods are tested by default. No dataset or trainer takes such a seed.
TEST_SEED = 2**62


def given_or_fresh(seed: int | None, most: int = MAX_SEED) -> int:
    """The user's seed, or without one a seed that nobody else has drawn."""
    return secrets.randbelow(most) if seed is None else whole_number("seed", seed, 0, most)


def given_or_test(seed: int | None) -> int:
    """The user's seed, or without one `TEST_SEED`."""
    return TEST_SEED if seed is None or seed == TEST_SEED else given_or_fresh(seed)
