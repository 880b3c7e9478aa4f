"""A script means what the same Python would, and anything else is refused with its line."""

import math

import hypothesis
import numpy as np
import pytest
from hypothesis import strategies as st

import deepbsde_tf as bsde
from tests.helpers import market


def resolved(text, **keys):
    return bsde.Script(maturity=1, event=[{"dates": 2, "do": text}], **keys).on(market())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("pay(1)\npay(wrost)", r"event 1, line 2 .*wrost is not known.*worst"),
        ("if spot > 1:\n    a = 1\npay(a)", "line 3 .*read before it is set"),
        ("pay(level)", "line 1 .*3 entries, and the event 2 dates"),
        ("for k in range(3): pay(k)", "a loop is not allowed"),
        ("import os", "line 1 .*is not allowed"),
        ("pay(__import__('os').getpid())", "is not allowed"),
        ("pay(spot.real)", "is not allowed"),
        ("pay(spot ^ 2)", r"write \*\* for a power"),
        ("pay(5%)", "cannot be read"),
        ("spot = 1\npay(1)", "cannot be set"),
        ("pay(spot[1])", r"the assets are \[0\] to \[0\]"),
        ("end()\npay(1)", "line 2 .*after end"),
        ("a = spot", "can never pay"),
        ("if count > 2: pay(spot)", "line 1 .*can never pay"),
        ("pay(" + "-" * 5000 + "1)", "nested deeper than the limit"),
        ("pay(" + "1+" * 20000 + "1)", "nested deeper than the limit"),
        ("pay(1)\n" * 10000, "beyond the limit of 50,000"),
    ],
    ids=lambda text: text[:24],
)
def test_what_cannot_be_meant_is_refused_with_its_place(text, message):
    with pytest.raises(bsde.InputError, match=message):
        resolved(text, terms={"level": [1, 2, 3]})


WORDS = (
    "pay end if elif else and or not min log spot worst count a lambda ( ) [ ] : , = += ** / - <"
)
WORDS = [*WORDS.split(), "1", "0", "1e999", "1j", "'A'", "\n", "\n    ", "\0", "None", "...", ":="]


@hypothesis.settings(max_examples=600)
@hypothesis.given(
    st.sampled_from(["{}", "pay({})", "a = 1\nif {}: pay(a)"]),
    st.text(max_size=20) | st.lists(st.sampled_from(WORDS), max_size=7).map(" ".join),
)
def test_any_text_is_a_contract_or_a_refusal(frame, text):
    try:
        outcome = resolved(frame.format(text))
    except bsde.InputError as error:
        outcome = str(error)
    assert isinstance(outcome, bsde.Contract) or "event" in outcome


def compound(parts):
    forms = ["({} + {})", "({} - {})", "({} * {})", "({} and {})", "({} or {})", "({} < {})"]
    forms += ["({} == {})", "min({}, {})", "(not {})", "abs({})", "({} ** 2)", "({} % 1.5)"]
    forms += ["({} if {} else {})", "({} <= {} < {})", "sqrt(abs({}) * 0 + 4)", "({} // 2)"]
    return st.builds(str.format, st.sampled_from(forms), parts, parts, parts)


@hypothesis.settings(max_examples=60)
@hypothesis.given(
    st.recursive(st.sampled_from(["spot", "count", "0", "-1.5", "2"]), compound, max_leaves=12)
)
def test_an_expression_has_pythons_value(text):
    script = bsde.Script(maturity=1, event=[{"do": f"pay(spot + {text})"}])
    contract = script.on(market())
    date = {name: float(np.ravel(v)[0]) for name, v in contract.terms(np.ones(1)).items()}
    spots = [0.0, 0.5, 2.0, 3.25]
    found = contract.observe(date, np.array(spots)[:, None], np.zeros((4, 0))).cash
    names = {"count": 1, "sqrt": math.sqrt}
    assert found == pytest.approx([s + eval(text, names | {"spot": s}) for s in spots])
