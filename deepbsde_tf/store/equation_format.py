"""How a saved run stores an equation."""

from deepbsde_tf.core.errors import choose
from deepbsde_tf.core.parameters import Keys, Plain
from deepbsde_tf.equations.benchmarks import BENCHMARKS
from deepbsde_tf.equations.discretised import ResolvedEquation
from deepbsde_tf.equations.domain import ResolvedSde
from deepbsde_tf.equations.resolving import resolved
from deepbsde_tf.store.formats import CUSTOM, ProblemFormat, check_own_parts, format_of


def build_equation(fields: Keys) -> ResolvedEquation:
    fields = dict(fields)
    return ResolvedEquation(choose("eqn_name", fields.pop("eqn_name"), BENCHMARKS)(**fields))


class EquationFormat(ProblemFormat[ResolvedSde]):
    """A benchmark is stored by its name and its fields. No class of the user's is stored."""

    def describe(self, problem: ResolvedSde) -> Plain:
        for name, kind in BENCHMARKS.items():
            if type(problem.equation) is kind:
                fields = {key: value for key, value in problem.equation if value is not None}
                return {"equation": {"eqn_name": name, **fields}}
        return {"equation": {"eqn_name": CUSTOM}}

    def build(self, stored: Plain, own: Plain) -> ResolvedSde:
        fields, given = stored["problem"]["equation"], own.get("equation")
        check_own_parts({"equation": fields.get("eqn_name")}, own)
        return build_equation(fields) if given is None else resolved(given)


format_of.register(ResolvedSde, lambda problem: EquationFormat())
