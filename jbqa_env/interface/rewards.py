"""`reward="relative"`: an objective beside that of the baseline `leverage`."""

from jbqa_env.base.array_api import AnyArray, beside, namespace
from jbqa_env.control.power import earned
from jbqa_env.interface.features import most_leverage
from jbqa_env.system.chains import ranked_even_bits
from jbqa_env.system.stack import Stack

_LOWEST_RATIO = 0.01


def by_leverage(stack: Stack) -> AnyArray:
    """[n]: what that baseline earns."""
    gains, is_present = stack.gains, stack.config.weights > 0
    known = gains if is_present.all() else gains * beside(gains, is_present)
    codewords = most_leverage(known, stack.config)
    bits = beside(gains, ranked_even_bits(stack.config))
    return earned(stack, codewords, namespace(bits).broadcast_to(bits, codewords.shape)).objective


def log_ratio(objective: AnyArray, reference: AnyArray) -> AnyArray:
    """10·ln of their ratio, so that one percent is worth a tenth."""
    xp = namespace(objective)
    ratio = objective / xp.clip(reference, float(xp.finfo(reference.dtype).smallest_normal), None)
    return 10 * xp.log(xp.clip(ratio, _LOWEST_RATIO, 1 / _LOWEST_RATIO))
