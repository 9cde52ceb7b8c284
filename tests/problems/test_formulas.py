import ast
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import erf

from wossurrogate.formulas import Formula

POINTS = np.random.default_rng(0).uniform(0.1, 0.9, (50, 3))
x, y, z = POINTS.T
t = np.linspace(0, 2, 50)


def evaluate(text):
    return Formula("boundary", text, 3, timed=True)(POINTS, t)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sin(pi*x) * y", np.sin(np.pi * x) * y),
        (" -x0**2 + x1**3 / x2**0.5\n - e**-t", -(x**2) + y**3 / z**0.5 - np.exp(-t)),
        ("x // 0.2 + y % 0.3", x // 0.2 + y % 0.3),
        ("0.2 < x <= y", (x > 0.2) & (x <= y)),
        ("(x > y) - (x < y)", np.sign(x - y)),
        ("x > 0.5 and not y > 0.5 or z == x", (x > 0.5) & (y <= 0.5)),
        ("where(x > 0.5, sqrt(x - 0.5), 7)", np.where(x > 0.5, np.sqrt(np.abs(x - 0.5)), 7)),
        ("min(x, y, z) + max(x, 0.5)", POINTS.min(axis=1) + np.maximum(x, 0.5)),
        ("hypot(x, y, z) * atan2(y, x)", np.linalg.norm(POINTS, axis=1) * np.arctan2(y, x)),
        ("erf(x) + abs(log(y)) + exp(z)", erf(x) - np.log(y) + np.exp(z)),
        ("asin(x) + arccos(x) + tanh(atanh(y))", np.pi / 2 + y),
        ("cosh(x)**2 - sinh(x)**2 + tan(atan(y))", 1 + y),
        ("2**-1 + 1/4", 0.75),
        ("-x**y**z * 2**-x*y - z - t", -(x ** (y**z)) * (2**-x) * y - z - t),
        ("1_000. + .5e-1 + 1E+1 + max(1, 2,) + True + 0x10", 1029.05),
        ("+".join(["x"] * 900), 900 * x),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "",
)
def test_values(text, expected):
    np.testing.assert_allclose(evaluate(text), np.broadcast_to(expected, 50), rtol=1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x^2", r"\*\*"),
        ("w + 1", "unknown name 'w'. Use x, y, z"),
        ("x3", "unknown name 'x3'"),
        ("sine(x)", "Did you mean sin"),
        ("sin", "Call it"),
        ("sin(x, y)", "takes 1 argument"),
        ("max(x)", "two or more"),
        ("9**9**9", "overflows"),
        ("x + 1/0", "undefined"),
        ("1" * 400, "overflows"),
        ("2x", "not a formula"),
        ("", "not a formula"),
        ("1j", "not a real number"),
        ("'text'", "not a real number"),
        ("np.sin(x)", "not allowed"),
        ("x.real", "not allowed"),
        ("x[0]", "not allowed"),
        ("lambda: x", "not allowed"),
        ("x if y else z", "not allowed"),
        ("open('file')", "unknown function 'open'"),
        ("+".join(["x"] * 5000), "2,000 operations"),
        ("x" + " + 1" * 30_000, "limit is 100,000"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_the_field_and_the_fix(text, message):
    with pytest.raises(ValueError, match=f"^boundary = .*{message}"):
        evaluate(text)


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*"xyt19.()+-*/<,e ", "**", "min", "not ", "=="]), max_size=12))
def test_any_text_gives_values_or_a_clear_error(tokens):
    try:
        outcome = evaluate("".join(tokens)).shape
    except ValueError as error:
        outcome = str(error).partition(" = ")[0]
    assert outcome in ((50,), "boundary")


@pytest.mark.parametrize("depth", [49, 50, 51, 300, 999])
def test_brackets_nest_as_deep_as_the_manual_says(depth):
    expected = x
    for _ in range(depth):
        expected = np.sin(np.maximum(expected, y / 9))
    assert evaluate("sin (max(" * depth + "x" + ", y/9))" * depth) == pytest.approx(expected)
    assert evaluate("(" * depth + "x" + ")" * depth) == pytest.approx(x)
    assert evaluate("x and(not(" * (depth // 2 * 2) + "y" + "))" * (depth // 2 * 2)).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sin(" * 2001 + "x" + ")" * 2001, "2,000 operations"),
        ("sin(" * 300 + "x[0]" + ")" * 300, r"'x\[0\]' is not allowed"),
        ("sin(" * 300 + "x" + ")" * 299, "never closed"),
        ("sin(" * 300 + "x" + ")" * 20, "never closed"),
        ("sin(" * 300 + "x" + ")" * 301, "unmatched"),
    ],
    ids=["too deep", "index", "one open", "many open", "one closed too many"],
)
def test_faults_in_deep_brackets_are_named(text, message):
    with pytest.raises(ValueError, match=message):
        evaluate(text)


OPERATORS = ["+", "-", "*", "/", "//", "%", "**", "<", "<=", ">", ">=", "==", "!=", "and", "or"]
EXPRESSIONS = st.recursive(
    st.sampled_from(["x", "y", "z", "t"]),
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from(OPERATORS), inner)
        | st.builds(
            str.format, st.sampled_from(["-{}", "+{}", "({})", "(not {})", "abs({})"]), inner
        )
    ),
    max_leaves=8,
)


def bracketed(node):
    """Python's reading of the text, with every operation in brackets."""
    for name, child in ast.iter_fields(node):
        if isinstance(child, ast.expr):
            setattr(node, name, ast.Name(bracketed(child)))
        elif name in ("values", "comparators", "args"):
            setattr(node, name, [ast.Name(bracketed(each)) for each in child])
    return node.id if isinstance(node, ast.Name) else f"({ast.unparse(node)})"


@settings(max_examples=200)
@given(EXPRESSIONS)
def test_operators_bind_as_in_python(text):
    expected = evaluate(bracketed(ast.parse(text, mode="eval").body))
    np.testing.assert_array_equal(evaluate(text), expected)


def test_threads_parse_at_once_and_equal_texts_share_their_graph():
    texts = [f"sin({k} * x)" + " + y" * 50 for k in range(64)]
    with ThreadPoolExecutor(8) as pool:
        values = list(pool.map(evaluate, texts))
    assert values == pytest.approx(np.sin(np.outer(range(64), x)) + 50 * y)
    assert Formula("a", texts[0], 3, True).root is Formula("b", texts[0], 3, True).root


def test_a_fold_sees_each_distinct_operation_once():
    formula = Formula("f", "exp(-x) * (1 + 2) + exp(-x)", 1, False)
    seen = []
    formula.fold(["x", "t"], lambda node, operands: seen.append((node.name, formula.quote(node))))
    assert [name for name, _ in seen] == ["multiply", "exp", "multiply", "add"]
    assert seen[2][1] == "exp(-x) * (1 + 2)"
