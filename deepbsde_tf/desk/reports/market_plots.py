"""A trade as understood: its smile against the quotes, its curves, and a note's redemption."""

from functools import partial

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.desk.contracts import note_rules
from deepbsde_tf.desk.contracts.note_contract import NoteContract
from deepbsde_tf.desk.contracts.note_table import NoteTable
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.markets import LocalVolatility, curves
from deepbsde_tf.desk.markets.equities import Equities, ForwardModel
from deepbsde_tf.plots.figures import BLUE, ORANGE, Axes, Figure, Panel, as_label, figure_of

_SMILES, _MATURITIES, _FORWARDS = 3, 4, 10  # the most that are drawn


def as_understood(trade: ResolvedTrade, title: str) -> Figure:
    market, times = trade.market, np.linspace(0, max(trade.maturity, 1.0), 200)[1:]
    panels: list[Panel] = []
    if isinstance(market, LocalVolatility):
        richest = np.argsort([-len(rows) for rows in market.rows], kind="stable")[:_SMILES]
        for asset in sorted(richest):
            panels += [partial(draw, market, asset) for draw in (_smile, _local_volatility)]
    if isinstance(market, ForwardModel):
        panels.append(partial(_rates, market, times))
    if isinstance(market, Equities):
        panels.append(partial(_forwards, market, times))
    if isinstance(trade.contract, NoteContract):
        panels.append(partial(_redemption, trade.contract.table))
    if not panels:
        raise InputError("plot: draws equity markets and notes, and this trade has neither")
    return figure_of(panels, as_label(title))


def _name(market: Equities, asset: int) -> str:
    return as_label(market.names[asset]) if market.names else f"asset {asset + 1}"


def _few(count: int) -> Array:
    return np.unique(np.linspace(0.25 * (count - 1), count - 1, _MATURITIES).round().astype(int))


def _smile(market: LocalVolatility, asset: int, axes: Axes) -> None:
    quotes, fitted = market.quotes(asset), market.fits[asset].volatilities
    ends = np.unique(quotes.maturities)
    for colour, end in enumerate(ends[_few(len(ends))]):
        rows = np.flatnonzero(quotes.maturities == end)
        rows, style = rows[np.argsort(quotes.strikes[rows])], {"color": f"C{colour}"}
        axes.plot(quotes.strikes[rows], fitted[rows], label=f"{end:.2f} years", lw=1, **style)
        for side in (quotes.bids, quotes.asks):
            axes.plot(quotes.strikes[rows], side[rows], ".", markersize=2.5, **style)
    title = f"Fit, bids and asks: {_name(market, asset)}"
    axes.set(title=title, xlabel="strike", ylabel="implied volatility")
    axes.legend()


def _local_volatility(market: LocalVolatility, asset: int, axes: Axes) -> None:
    fit, prices = market.fits[asset], market.spot[asset] * np.linspace(0.4, 1.6, 200)
    for place in _few(len(fit.slices)):
        piece = fit.slices[place]
        logs = piece.basis(piece.u(np.log(prices))) @ fit.values[place]
        axes.plot(prices, np.exp(logs), label=f"until {piece.maturity:.2f} years")
    axes.set(title=f"Local volatility: {_name(market, asset)}", xlabel="price")
    axes.legend()


def _rates(market: ForwardModel, times: Array, axes: Axes) -> None:
    interest = curves.accumulated(curves.forward_rates(market.rate), times)[:, 0]
    axes.plot(times, 100 * interest / times, color=BLUE, label="zero")
    axes.plot(times, 100 * np.gradient(interest, times), color=ORANGE, label="forward")
    axes.set(title="Interest rates", xlabel="years", ylabel="%")
    axes.ticklabel_format(useOffset=False)
    axes.legend()


def _forwards(market: Equities, times: Array, axes: Axes) -> None:
    for asset, spot in enumerate(market.spot[:_FORWARDS]):
        axes.plot(times, market.drift(asset).forward(times) / spot, label=_name(market, asset))
    axes.set(title="Forwards", xlabel="years", ylabel="share of the spot")
    axes.legend()


def _redemption(table: NoteTable, axes: Axes) -> None:
    levels = np.linspace(0, 1.6, 641)
    states = {"": None} if table.barrier is None else {"barrier touched": 1.0, "untouched": 0.0}
    for label, touched in states.items():
        shown = levels[levels > (table.barrier or 0)] if touched == 0 else levels
        shares = note_rules.redemption(shown, touched, table.strike, table.profile)
        axes.plot(shown, table.notional * shares, label=label)
    axes.set(title="Redemption at maturity", xlabel="underlying")
    if table.barrier is not None:
        axes.legend()
