"""JBQA-Sequential-v0."""

from jbqa_env.base.arrays import BoolArray
from jbqa_env.envs.base import ReceiverEnv


class JBQASequentialEnv(ReceiverEnv):
    """One channel, M decisions: a codeword and bits for one chain after the other.

    Only the last step pays, and as JBQA-v0 would. `ReceiverEnv` lists the arguments.
    """

    action_kind = "picks"

    def action_masks(self) -> BoolArray:
        """True for exactly the picks that can still be completed to a feasible allocation."""
        return self._batch.decoder.hints()["action_mask"].view(bool).ravel()
