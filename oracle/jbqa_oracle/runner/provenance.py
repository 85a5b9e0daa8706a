"""The record of where a result came from, which is saved beside its numbers."""

from collections.abc import Sequence
from typing import Any

from jbqa_env import __version__
from jbqa_env.version import build
from jbqa_oracle.runner.keys import described
from jbqa_oracle.runner.methods import Method, SolverMethod


def provenance(methods: Sequence[Method], **facts: Any) -> dict[str, Any]:
    """The facts as JSON can hold them, with JBQA's version and all that is known of the methods.

    Its `versions` are those of the user's own code, in the methods and in the facts' `versions`.
    """
    record: dict[str, Any] = {"jbqa_version": __version__, "jbqa_build": build(), "versions": {}}
    record |= described(facts) | {"solvers": {}, "policies": {}}
    for method in methods:
        record["versions"] |= method.versions()
        if type(method) is SolverMethod and method.name == method.given:
            record["solvers"][method.name] = described(method.options)
        else:
            file = {"file": method.file} if method.file else {}
            record["policies"].setdefault(method.name, []).append(method.record() | file)
    return record
