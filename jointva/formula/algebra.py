"""The algebra of terms: expands sums, products, nestings and powers of numbered factors.

A few characters can stand for more terms than there is time to list: ``(x1 + ... + x25)^8`` has 1.8 million. So each
operand in a formula is expanded only as far as the whole could still be within its limit.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

# A term is keyed by its set of factors, as the bits of an integer. Its value lists them in the order written.
Terms = dict[int, tuple[int, ...]]

# These two limits hold even for terms that a later step would remove or merge.
MAX_INTERMEDIATE_TERMS = 100_000
_MAX_PRODUCTS_IN_A_STEP = 5_000_000


class TooManyTermsError(Exception):
    """The expansion was given up. ``is_certain`` is false if later steps might have brought it within the limit."""

    def __init__(self, is_certain: bool) -> None:
        super().__init__()
        self.is_certain = is_certain


@dataclass(frozen=True)
class Step:
    """An operator and its right operand, to be applied to all the terms before it."""

    operator: str  # +, -, *, :, /, %in% or ^
    operand: "Algebra"  # for ^ it is the power, not the number of a factor


@dataclass(frozen=True)
class Chain:
    """Steps that apply from left to right. They are a flat list, so that a long formula needs no deep recursion."""

    first: "Algebra"  # the left operand of the first step
    steps: tuple[Step, ...]

    @cached_property
    def factors(self) -> tuple[int, ...]:
        """The number of each factor, as often as it is written."""
        operands = [self.first, *(step.operand for step in self.steps if step.operator != "^")]
        return tuple(chain.from_iterable(map(factors_of, operands)))


Algebra = int | Chain  # an integer is the number of a factor


def factors_of(algebra: Algebra) -> tuple[int, ...]:
    """Returns the number of each factor, as often as it is written."""
    return (algebra,) if isinstance(algebra, int) else algebra.factors


def expand(algebra: Algebra, max_terms: int) -> list[tuple[int, ...]]:
    """Returns the terms by rising degree, as R orders them, or raises `TooManyTermsError` past ``max_terms``."""
    return sorted(_expand(algebra, max_terms).values(), key=len)


def _expand(algebra: Algebra, max_terms: int) -> Terms:
    """Returns the terms in the order in which they arise."""
    if isinstance(algebra, int):
        return {1 << algebra: (algebra,)}

    n_shared = _count_shared_factors(algebra)
    removed = {
        index: _expand(step.operand, MAX_INTERMEDIATE_TERMS)
        for index, step in enumerate(algebra.steps)
        if step.operator == "-"
    }
    ceilings = _ceilings(algebra, max_terms, removed, n_shared)

    terms = _expand(algebra.first, ceilings[0])
    outer: Terms = {}  # in a run of /, the product of all the factors so far: a/b/c is a + a:b + a:b:c
    for index, step in enumerate(algebra.steps):
        ceiling = ceilings[index + 1]
        if step.operator == "-":
            for key in removed[index]:
                terms.pop(key, None)
        elif step.operator == "/":
            if index == 0 or algebra.steps[index - 1].operator != "/":
                outer = _as_one_term(terms.values())
            inner = _expand(step.operand, ceiling << n_shared[index])
            nested = _products(outer, inner, ceiling)
            outer = _as_one_term([*outer.values(), *nested.values()])
            terms = _add(terms, nested)
        else:
            terms = _apply_step(terms, step, ceiling, n_shared[index])
        _require_within(terms, ceiling)
    return terms


def _count_shared_factors(algebra: Chain) -> list[int]:
    """Returns, for each step, the number of factors that are on both of its sides."""
    earlier = set(factors_of(algebra.first))
    counts = []
    for step in algebra.steps:
        factors = set() if step.operator == "^" else set(factors_of(step.operand))
        counts.append(len(factors & earlier))
        earlier |= factors
    return counts


def _ceilings(algebra: Chain, max_terms: int, removed: dict[int, Terms], n_shared: list[int]) -> list[int]:
    """Returns the most terms that there may be before each step and after the last, to end within ``max_terms``.

    Only two kinds of step can leave fewer terms than they were given. A removal takes away at most the terms that
    ``removed`` lists for it. A product merges terms that differ only in the factors that its sides share, so at most
    2^shared into one.
    """
    backwards = [min(max_terms, MAX_INTERMEDIATE_TERMS)]
    for index in reversed(range(len(algebra.steps))):
        ceiling = backwards[-1] + len(removed.get(index, ()))
        if algebra.steps[index].operator in (":", "%in%"):
            ceiling <<= n_shared[index]
        backwards.append(min(ceiling, MAX_INTERMEDIATE_TERMS))
    return backwards[::-1]


def _apply_step(terms: Terms, step: Step, max_terms: int, n_shared: int) -> Terms:
    """Applies a step other than - and /. ``n_shared`` counts the factors that are on both of its sides."""
    if step.operator == "^":
        assert isinstance(step.operand, int)
        return _power(terms, step.operand, max_terms)
    if step.operator == "+":
        return _add(terms, _expand(step.operand, max_terms))
    if step.operator == "*":
        right = _expand(step.operand, max_terms)
        products = _products(terms, right, max_terms)
        return _add(_add(terms, right), products)
    if step.operator == "%in%":  # R nests in all the factors on the right at once
        outer = _as_one_term(expand(step.operand, MAX_INTERMEDIATE_TERMS))
        return _products(terms, outer, max_terms)
    right = _expand(step.operand, max_terms << n_shared)  # the operator is :
    return _products(terms, right, max_terms)


def _add(terms: Terms, others: Terms) -> Terms:
    """Adds ``others`` to ``terms`` in place. A term that is there already keeps its position and order of factors."""
    for key, factors in others.items():
        terms.setdefault(key, factors)
    return terms


def _products(left: Terms, right: Terms, max_terms: int) -> Terms:
    """Multiplies each term on the left by each on the right. A factor that is in both counts once."""
    if len(left) * len(right) > _MAX_PRODUCTS_IN_A_STEP:
        raise TooManyTermsError(is_certain=False)

    products: Terms = {}
    for left_key, left_factors in left.items():
        for right_key, right_factors in right.items():
            key = left_key | right_key
            if key not in products:
                factors = left_factors + right_factors
                products[key] = tuple(dict.fromkeys(factors)) if left_key & right_key else factors
        _require_within(products, max_terms)
    return products


def _power(base: Terms, power: int, max_terms: int) -> Terms:
    """Returns the products of up to ``power`` terms of the base, and stops early once a round changes nothing."""
    terms = base
    for _ in range(power - 1):
        previous = terms
        terms = _products(previous, base, max_terms)
        if list(terms.values()) == list(previous.values()):
            break
    return terms


def _as_one_term(terms: Iterable[tuple[int, ...]]) -> Terms:
    """Returns the single term that is the product of all the terms' factors."""
    factors = tuple(dict.fromkeys(chain.from_iterable(terms)))
    key = sum(1 << factor for factor in factors)
    return {key: factors}


def _require_within(terms: Terms, max_terms: int) -> None:
    """Gives the expansion up if there are too many terms. A ceiling that was itself capped proves nothing."""
    if len(terms) > max_terms:
        raise TooManyTermsError(is_certain=max_terms < MAX_INTERMEDIATE_TERMS)
