"""What each family of environments declares about itself."""

from typing import Literal, NamedTuple

ActionKind = Literal["indices", "picks", "scores"]


class Note(NamedTuple):
    """Numbers that an observation has after its view of the gains."""

    name: str
    per: Literal["codeword", "user", "chain", "system"]


class Kind(NamedTuple):
    """A family of environments, whose members differ only in the form of their actions.

    Attributes:
        ids: the newest Gymnasium id for each form of action.
        notes: what its observations add to the gains, in order.
        ranks_codewords: whether codewords are in order of energy. If not, they are the DFT's beams.
        is_endless: whether the world would go on, so that the last step truncates an episode.
        fills_chains_in_order: whether only the first of an action's chains may be ready.
    """

    name: str
    ids: dict[ActionKind, str]
    notes: tuple[Note, ...] = ()
    ranks_codewords: bool = True
    is_endless: bool = False
    fills_chains_in_order: bool = False


ONE_CHANNEL = Kind(
    "one channel",
    {"indices": "JBQA-v0", "picks": "JBQA-Sequential-v0", "scores": "JBQA-Continuous-v0"},
)
TRACKING = Kind(
    "tracking",
    {"indices": "JBQA-Tracking-v1", "scores": "JBQA-Tracking-Continuous-v1"},
    notes=(Note("age", "codeword"), Note("bits", "codeword")),
    ranks_codewords=False,
    is_endless=True,
)
TRAFFIC = Kind(
    "traffic",
    {"indices": "JBQA-Traffic-v0", "scores": "JBQA-Traffic-Continuous-v0"},
    notes=(
        Note("demand", "codeword"),
        Note("files", "user"),
        Note("oldest", "user"),
        Note("readiness", "chain"),
        Note("all files", "system"),
    ),
    ranks_codewords=False,
    is_endless=True,
    fills_chains_in_order=True,
)
