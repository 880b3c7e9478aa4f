"""Random notes of one year on two assets, read month by month as a term sheet words them."""

import numpy as np

QUARTERS = (3, 6, 9, 12)


def drawn_path(random):
    """Prices [month, asset], from 100."""
    return 100 * np.exp(np.vstack([[0, 0], random.normal(0, 0.09, (12, 2)).cumsum(axis=0)]))


def drawn_terms(random):
    def one_of(*choices):
        return choices[random.integers(len(choices))]

    coupons = {
        "coupon_dates": 4,
        "coupon_amount": list(random.uniform(1, 3, 4)),
        "coupon_barrier": list(random.uniform(0.7, 1, 4)),
    }
    calls = {
        "call_dates": [0.25, 0.5, 0.75],
        "autocall": list(random.uniform(0.95, 1.2, 3)),
        "call_amount": list(random.uniform(100, 110, 3)),
    }
    daily = {"coupon_condition": one_of("every-day", "accrual"), "coupon_days": 12}
    return {
        "maturity": 1,
        **coupons,
        **one_of({}, {"memory": True}, daily),
        **one_of({}, calls),
        **one_of({}, {"underlying": "best"}, {"underlying": "basket", "weights": [0.3, 0.7]}),
        **one_of({}, {"final_dates": [11 / 12, 1]}),
        **one_of(
            {"strike": 0.9},
            {"barrier": 0.8},
            {"barrier": 0.85, "barrier_dates": 12, "participation": 2},
            {"buffer": 0.1, "participation": 1.5, "cap": 0.1},
            {"redemption": [[0, 0], [0.8, 0.8], [0.8, 1.1], [1.2, 1.3]]},
        ),
    }


def plain_payments(terms, path):
    """What is paid in each month."""
    prices = path.copy()
    if "final_dates" in terms:
        prices[12] = (path[11] + path[12]) / 2
    level = {
        "worst": prices.min(axis=1),
        "best": prices.max(axis=1),
        "basket": prices @ [0.3, 0.7],
    }[terms.get("underlying", "worst")] / 100
    paid, owed = [0.0] * 13, 0.0
    for quarter, month in enumerate(QUARTERS):
        above = level[month - 2 : month + 1] >= terms["coupon_barrier"][quarter]
        shares = {"date": above[-1], "every-day": above.all(), "accrual": above.mean()}
        due = terms["coupon_amount"][quarter] + owed
        paid[month] = due * shares[terms.get("coupon_condition", "date")]
        owed = due - paid[month] if terms.get("memory") else 0
        if "autocall" in terms and month < 12 and level[month] >= terms["autocall"][quarter]:
            paid[month] += terms["call_amount"][quarter]
            return paid
    paid[12] += 100 * _redeemed(terms, level)
    return paid


def _redeemed(terms, level):
    final = level[12]
    if "redemption" in terms:
        return final if final < 0.8 else 1.1 + 0.5 * (min(final, 1.2) - 0.8)
    if "strike" in terms:
        return min(final / terms["strike"], 1)
    if final >= 1:
        return 1 + min(terms.get("participation", 0) * (final - 1), terms.get("cap", np.inf))
    if "buffer" in terms:
        return min(final + terms["buffer"], 1)
    lowest = level[1:].min() if "barrier_dates" in terms else final
    return final if lowest <= terms["barrier"] else 1
