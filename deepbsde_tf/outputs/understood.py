"""What `deepbsde check` prints: a trade as it was understood, which reads back as the same."""

from deepbsde_tf.engine.plan import Plan
from deepbsde_tf.inputs.canonical import as_toml, describe_trade
from deepbsde_tf.inputs.trades import Job
from deepbsde_tf.markets import LocalVolatility
from deepbsde_tf.parameters import Plain
from deepbsde_tf.simulation.resolved import ResolvedTrade
from deepbsde_tf.stated import Dated


def understood(job: Job, plan: Plan, encoding: str) -> str:
    """Times are in years. The dates behind them, and a smile's fit, go into `_comment`."""
    problem = job.problem
    assert isinstance(problem, ResolvedTrade)
    comment: Plain = dict(job.comment) if isinstance(job.comment, dict) else {}
    for part in (problem.market, problem.option):
        if isinstance(part, Dated) and part.valuation_date is not None:
            comment["valuation_date"] = part.valuation_date
            comment |= {
                field: " ".join(map(str, days)) for field, days in part.dates_by_field().items()
            }
    if isinstance(problem.market, LocalVolatility):
        comment["fit"] = [
            "{name}, maturity {maturity:.4g}, strike {strike:g}: quoted {volatility:.4f}, fitted "
            "{fitted:.4f}, off by {points:+.2f} points".format(
                points=100 * (quote["fitted"] - quote["volatility"]), **quote
            )
            for quote in problem.market.fit()
        ]
    solver = {"method": plan.method, **job.settings.stated()}
    text = as_toml({**describe_trade(problem), "solver": solver, "_comment": comment or None})
    unsafe = {
        c for c in set(text) - {"\n"} if not c.isprintable() or not c.encode(encoding, "ignore")
    }
    return text.translate({ord(c): _escape(ord(c)) for c in unsafe})


def _escape(code: int) -> str:
    return f"\\u{code:04x}" if code < 2**16 else f"\\U{code:08x}"
