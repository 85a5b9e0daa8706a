"""What the runner asks of the rows that it plays a method on."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Protocol

from jbqa_env import SystemConfig
from jbqa_env.hardware import DeviceError
from jbqa_env.runtime.cores import Nature
from jbqa_oracle.batches import RowError
from jbqa_oracle.own_solvers import MethodError
from jbqa_oracle.runner.columns import Columns
from jbqa_oracle.runner.methods import Method

# From some of a block's rows and a number of threads to their scores and `seconds`.
Player = Callable[[range, int], Columns]


class Block(Protocol):
    """Some consecutive rows, with all that another machine needs to play them."""

    @property
    def rows(self) -> range: ...

    def player(self, method: Method) -> AbstractContextManager[Player]: ...

    def columns(self, played: Columns, workers: int) -> Columns:
        """What else is to be kept of the rows, once the methods have given these columns."""


class Series(Protocol):
    """Numbered problems, or numbered episodes, of one system.

    Attributes:
        place: words for an error, such as " at snr_db=10".
        most_rows: that a block may grow to while it is quick.
        nature: how its blocks can be spread over cores, as in `Work`.
    """

    config: SystemConfig
    count: int
    place: str
    most_rows: int
    nature: Nature

    def key(self) -> dict[str, Any] | None:
        """All that its rows depend on, with the `versions` of a user's code. None if unknown."""

    def check(self, method: Method) -> list[str]:
        """Refuse a method that cannot be scored here, and return what a reader should be told."""

    def batch_rows(self, method: Method) -> int:
        """How many rows the method is given at once. It is 0 unless that is a user's batch."""

    def block_rows(self, workers: int) -> int:
        """The size of the first block."""

    def block(self, rows: range) -> Block: ...


@contextmanager
def blamed_on(method: Method, row: int) -> Iterator[None]:
    """Turn what goes wrong in a decision into a `MethodError` that names the method and the row."""
    try:
        yield
    except (DeviceError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, MethodError):
            error.sample = row
            raise
        if isinstance(error, RowError):
            raise MethodError(method.name, str(error)).shifted(row + error.row) from None
        raise MethodError.of(method.name, error).shifted(row) from error
