"""How a kernel that runs for long tells its progress, and learns that it is to stop."""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import numpy as np

from jbqa_env.base.arrays import IntArray
from jbqa_env.runtime.board import read_counter
from jbqa_env.runtime.compiler import subroutine
from jbqa_env.runtime.threads import aside, breathe

Result = TypeVar("Result")
Pulse: TypeAlias = IntArray  # [2] whether to stop, and the units of work that are done

_PAUSE = 0.1  # seconds between looks at a kernel


@subroutine
def beat(pulse: Pulse, done: int) -> bool:
    """Report the units that are done so far. False means that the result is no longer wanted."""
    pulse[1] = done
    return not read_counter(pulse)


def supervised(work: Callable[[Pulse], Result], unit: float, is_long: bool = True) -> Result:
    """Run a kernel on another thread, so that this one can see Ctrl-C, which no kernel does.

    Args:
        unit: what a unit of its work is, as a part of the solver's whole.
        is_long: if not, it is simply called.
    """
    pulse, results, told = np.zeros(2, np.int64), [], 0
    if not is_long:
        return work(pulse)
    with aside(lambda: results.append(work(pulse)), stop=lambda: pulse.fill(1)) as has_ended:
        while not has_ended(_PAUSE):
            done = int(pulse[1])
            breathe((done - told) * unit)
            told = done
    return results[0]
