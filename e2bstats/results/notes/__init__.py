"""Plain-words notes on a fit. Those with a category are also issued as warnings."""


def p_is(pvalue: float) -> str:
    """Word a p-value for a sentence."""
    return "p < 0.0001" if pvalue < 1e-4 else f"p = {pvalue:.1g}"
