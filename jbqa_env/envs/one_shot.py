"""JBQA-v0 and JBQA-Continuous-v0. `ReceiverEnv` lists their arguments."""

from jbqa_env.envs.base import ReceiverEnv


class JBQAEnv(ReceiverEnv):
    """One channel, one decision: every chain's codeword and bits at once.

    The reward is the objective after power control.
    """


class JBQAContinuousEnv(ReceiverEnv):
    """The same decision as a score and a resolution for each codeword, all from -1 to 1."""

    action_kind = "scores"
