"""What `deepbsde check` prints: a trade as it was understood, which reads back as the same."""

from datetime import date

from deepbsde_tf.core.parameters import Plain
from deepbsde_tf.core.timeline import SAME_TIME
from deepbsde_tf.desk.contracts.note_contract import EndedNote, NoteContract
from deepbsde_tf.desk.contracts.note_past import Standing
from deepbsde_tf.desk.contracts.note_table import NoteTable
from deepbsde_tf.desk.contracts.scripts.contract import EndedScript, ScriptContract
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.markets import LocalVolatility
from deepbsde_tf.desk.markets.smile.misfits import share_inside
from deepbsde_tf.desk.readers.documents.canonical import as_toml, describe_trade
from deepbsde_tf.desk.readers.documents.trades import TERMS, build_market, build_terms
from deepbsde_tf.desk.schema.doubts import doubts_in
from deepbsde_tf.desk.schema.stated import Dated
from deepbsde_tf.plots.summary import aligned
from deepbsde_tf.store.jobs import Job
from deepbsde_tf.training.plan import Plan


def understood(job: Job, plan: Plan, encoding: str) -> str:
    """Times are in years. Their dates, a note's table and a smile's fit go into `_comment`."""
    problem = job.problem
    assert isinstance(problem, ResolvedTrade)
    comment: Plain = dict(job.comment) if isinstance(job.comment, dict) else {}
    for part in (problem.market, problem.option):
        if isinstance(part, Dated) and part.valuation_date is not None:
            comment["valuation_date"] = part.valuation_date
            comment |= {
                field: " ".join(map(str, days)) for field, days in part.dates_by_field().items()
            }
            comment.pop("fixings", None)
    if isinstance(problem.contract, NoteContract | EndedNote) and isinstance(problem.option, Dated):
        table = _table(problem.contract.table, problem.option.days_by_time())
        # A file that was printed before has lost its dates, but its comment still has them.
        if problem.option.valuation_date or _terms(comment.get("table")) != _terms(table):
            comment["table"] = table
        comment["today"] = _standing(problem.contract.standing)
    if isinstance(problem.contract, ScriptContract | EndedScript):
        standing = problem.contract.standing
        comment["today"] = {
            "initial": standing.initial.tolist(),
            "ended": standing.ended,
            "to_be_paid": sum(amount for _, amount in standing.unpaid) or None,
            "state": standing.state,
        }
    if isinstance(problem.market, LocalVolatility):
        comment["quotes"] = _shares_inside(problem.market) or None
        comment["fit"] = [
            "{name}, maturity {maturity:.4g}, strike {strike:g}: quoted {volatility:.4f}, fitted "
            "{fitted:.4f}, off by {points:+.2f} points".format(
                points=100 * (quote["fitted"] - quote["volatility"]), **quote
            )
            for quote in problem.market.fit()
        ]
    solver = {"method": plan.method, **job.settings.stated()}
    text = as_toml(
        {**_with_its_doubts_settled(problem), "solver": solver, "_comment": comment or None}
    )
    unsafe = {
        c for c in set(text) - {"\n"} if not c.isprintable() or not c.encode(encoding, "ignore")
    }
    return text.translate({ord(c): _escape(ord(c)) for c in unsafe})


def _with_its_doubts_settled(problem: ResolvedTrade) -> Plain:
    """Describe a trade. What settled a doubt may be lost in that form, as a % sign is."""
    tables = describe_trade(problem)
    kind = next(name for name in TERMS if name in tables)
    market = build_market(tables["market"])
    parts = {"market": market, kind: (terms := build_terms(tables))}
    sentences = {"market": market.caveats(), kind: ResolvedTrade(market, terms).contract.caveats()}
    for name, part in parts.items():
        if keys := [doubt.key for doubt in doubts_in(sentences[name], part)]:
            tables[name]["confirmed"] = sorted({*tables[name].get("confirmed", ()), *keys})
    return tables


def _table(table: NoteTable, days: dict[float, date]) -> list[str]:
    """A note's rows in aligned columns, as its term sheet would print them."""
    rows = [
        [
            "observation",
            "payment",
            "coupon",
            "coupon barrier",
            "autocall",
            "call amount",
            "callable",
            "",
        ]
    ]
    for time, payment, *terms, amount, callable_ in zip(
        *dict(table.schedule).values(), strict=True
    ):
        cells = [str(days.get(each, f"{each:.4f}")) for each in (time, payment)]
        cells += [
            f"{value:.6g}" if value else "-"
            for value in (*terms, amount * bool(terms[-1] or callable_))
        ]
        rows.append([*cells, "yes" if callable_ else "-", "past" if time <= SAME_TIME else ""])
    return [line.rstrip() for line in aligned(rows).split("\n")]


def _terms(table: object) -> list[list[str]]:
    """A printed table's cells, less the two times of each row."""
    return [str(line).split()[2:] for line in table] if isinstance(table, list) else []


def _shares_inside(market: LocalVolatility) -> list[str]:
    names = market.names or [str(asset + 1) for asset in range(len(market.spot))]
    each = ((name, market.quotes(k), market.fits[k]) for k, name in enumerate(names))
    return [share_inside(name, quotes, fit) for name, quotes, fit in each if quotes.has_spreads]


def _standing(standing: Standing) -> Plain:
    names = ("barrier_touched", "coupons_owed", "share_of_coupon_lost")
    state = {k: float(v[0]) for k, v in zip(names, standing.state, strict=True) if v is not None}
    if "barrier_touched" in state:
        state["barrier_touched"] = bool(state["barrier_touched"])
    unpaid = sum(amount for _, amount in standing.unpaid) or None
    return {
        "initial": standing.initial.tolist(),
        "ended": standing.ended,
        "to_be_paid": unpaid,
        **state,
    }


def _escape(code: int) -> str:
    return f"\\u{code:04x}" if code < 2**16 else f"\\U{code:08x}"
